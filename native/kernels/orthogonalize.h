// Takes one of Muon's matrices through its scaling, steps and check, all in cache.
// matrl_schedules/runners/orthogonalize.py explains the gain and the rungs.
#pragma once

#include "executor.h"
#include "survey.h"

namespace matrl::MATRL_SET {

// Whether the matrix's norm was in the safe range, and the result passed its check.
template <class T>
bool orthogonalize_one(Workspace& workspace, const Ladder& ladder, const Stack<const T>& G,
                       const Stack<T>& out, size_t member) {
  const double size = survey(G[member], G.rows, G.columns, /*symmetric=*/false).norm;
  if (!(size > kSmallestNorm && size < kLargestNorm)) return false;
  auto gram_of = [&](const Matrix<T>& M) {
    return product(workspace, Left<T>::transpose_of(M), M, Shape::kSymmetric);
  };
  Matrix<T> X = read<T>(workspace, G[member], G.rows, G.columns, 1 / size);
  if (G.rows < G.columns) X = transposed(workspace, X);
  Matrix<T> gram = gram_of(X), square = gram_of(gram);
  const double gain = 1 / std::sqrt(std::sqrt(norm(workspace, square)));
  size_t rung = ladder.programs.size() - 1;
  while (rung > 0 && gain < ladder.gains[rung]) --rung;

  const Program& program = ladder.programs[rung];
  Executor<T> executor(workspace, program);
  auto give = [&](size_t input, Matrix<T>& M, double factor) {
    combine(workspace, M, sum_of<T>({{factor, M}}));
    executor.input(input) = std::move(M);
  };
  give(0, X, gain);
  give(1, gram, gain * gain);
  give(2, square, gain * gain * gain * gain);
  executor.run();
  X = scaled(workspace, executor.output(0), program.outputs()[0].weight);

  // |X|_2 < c exactly if c^2 I - X^T X is positive definite, and so has a Cholesky factor.
  const Matrix<T> room = scaled(workspace, gram_of(X), -1, ladder.most_norm * ladder.most_norm);
  if (G.rows < G.columns) X = transposed(workspace, X);
  write(workspace, X, out[member]);
  return Cholesky<T>(workspace.team, room).run();
}

}  // namespace matrl::MATRL_SET
