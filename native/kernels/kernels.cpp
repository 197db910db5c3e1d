// Shares each batch out among the threads. Compiled once for each instruction set.
#include "kernels.h"

#include "band_basis.h"
#include "band_derivative.h"
#include "band_inverses.h"
#include "band_reduction.h"
#include "direct.h"
#include "orthogonalize.h"
#include "run.h"
#include "tiled.h"

#define MATRL_TEXT(name) #name
#define MATRL_NAME(name) MATRL_TEXT(name)

namespace matrl::MATRL_SET {
namespace {

// About what a check costs.
constexpr size_t kProductsInCheck = 3;

template <class T, class Stored>
void run_in(const Schedule& schedule, const Call<Stored>& call, size_t threads) {
  const Stack<const Stored>& A = call.input;
  const double products = static_cast<double>(schedule.program.registers() + kProductsInCheck);
  const double cycles = products * product_cycles<T>(A.rows, A.columns);
  share_matrices(A.count, A.columns, cycles, threads,
                 [&](Workspace& workspace, size_t begin, size_t end) {
                   Run<T, Stored> run(workspace, schedule, call);
                   for (size_t member = begin; member < end; ++member) {
                     prefetch(A, member + 1);
                     for (const Stack<Stored>& result : call.results) prefetch(result, member);
                     const double error = run.member(member);
                     if (workspace.team.rank == 0) call.errors[member] = error;
                   }
                 });
}

template <class T>
class Compiled final : public CompiledDirect<T, Kernels<T>> {
  Survey norm_and_trace(const T* A, size_t rows, size_t columns) const override {
    Survey found = survey(A, rows, columns, /*symmetric=*/false);
    for (size_t i = 0; i < std::min(rows, columns); ++i) found.trace += A[i * columns + i];
    return found;
  }

  bool any_definite(Stack<const T> A, double share, double share_with_zeros) const override {
    const size_t n = A.rows;
    bool found = false;
    alone([&](Workspace& workspace) {
      for (size_t member = 0; member < A.count && !found; ++member) {
        const Matrix<T> R = read<T>(workspace, A[member], n, n);
        bool has_zeros = false;
        for (size_t i = 0; i < n; ++i) has_zeros |= R[i][i] == 0;
        const T kept = static_cast<T>(1 - (has_zeros ? share_with_zeros : share));
        for (size_t i = 0; i < n; ++i) R[i][i] = R[i][i] == 0 ? 1 : R[i][i] * kept;
        found = Cholesky<T>(workspace.team, R).run();
      }
    });
    return found;
  }

  void are_definite(Stack<const T> A, char* found, size_t threads) const override {
    const size_t n = A.rows;
    auto task = [&](Workspace& workspace, size_t begin, size_t end) {
      for (size_t member = begin; member < end; ++member) {
        const Matrix<T> R = read<T>(workspace, A[member], n, n);
        const bool definite = Cholesky<T>(workspace.team, R).run();
        if (workspace.team.rank == 0) found[member] = definite;
      }
    };
    const double cycles = product_cycles<T>(n, n) / 4;
    // One triangle fits a core's cache at every size, so whole matrices are the better share.
    if (A.count >= threads) return share_items(A.count, cycles, threads, task);
    share_matrices(A.count, n, cycles, threads, task);
  }

  void inverse_factor(Stack<const T> A, Stack<T> out, size_t threads) const override {
    const size_t n = A.rows;
    auto task = [&](Workspace& workspace, size_t begin, size_t end) {
      for (size_t member = begin; member < end; ++member) {
        const Matrix<T> M = read<T>(workspace, A[member], n, n);
        write(workspace, MATRL_SET::inverse_factor(workspace, M), out[member]);
      }
    };
    share_matrices(A.count, n, product_cycles<T>(n, n), threads, task);
  }

  void multiply(const Product<T>& product, size_t threads) const override {
    if constexpr (std::is_same_v<T, float>) {
      if (product.coarse && has_bfloat16()) return multiply_in_tiles<T, true>(product, threads);
    }
    multiply_in_tiles<T, false>(product, threads);
  }

  size_t reduce_to_band(const Reduction<T>& reduction, size_t threads) const override {
    size_t rows = 0;
    together(threads, [&](Workspace& workspace) {
      const size_t found = BandReduction<T>(workspace, reduction).run();
      if (workspace.team.rank == 0) rows = found;
    });
    return rows;
  }

  void change_basis(const BasisChange<T>& change, size_t threads) const override {
    std::atomic<size_t> next{0};
    together(threads, [&](Workspace& workspace) { BandBasis<T>(workspace, change).run(next); });
  }

  std::vector<size_t> count_eigenvalues(const Band& band, const std::vector<double>& points,
                                        size_t threads) const override {
    return MATRL_SET::count_eigenvalues(band, points, threads);
  }

  void sum_inverses(const Band& band, const PartialFractions& fractions, const Strided<T>& out,
                    size_t threads) const override {
    MATRL_SET::sum_inverses(band, fractions, out, threads);
  }

  void solve_both_sides(const Band& band, const Poles& poles, const Strided<T>& E,
                        size_t threads) const override {
    together(threads,
             [&](Workspace& workspace) { BandDerivative<T>(workspace, band, poles, E).run(); });
  }

  void execute(const Program& program, const std::vector<Stack<const T>>& inputs,
               const std::vector<Stack<T>>& outputs, size_t threads) const override {
    const Stack<const T>& first = inputs[0];
    const double products = static_cast<double>(program.registers());
    auto task = [&](Workspace& workspace, size_t begin, size_t end) {
      Executor<T> executor(workspace, program);
      for (size_t member = begin; member < end; ++member) {
        for (size_t i = 0; i < inputs.size(); ++i) {
          executor.input(i) = read<T>(workspace, inputs[i][member], inputs[i].rows, first.columns);
        }
        executor.run();
        for (size_t i = 0; i < outputs.size(); ++i) {
          const double weight = program.outputs()[i].weight;
          write(workspace, scaled(workspace, executor.output(i), weight), outputs[i][member]);
        }
        executor.release_outputs();
      }
    };
    share_matrices(first.count, first.columns,
                   products * product_cycles<T>(first.rows, first.columns), threads, task);
  }

  void run(const Schedule& schedule, const Call<T>& call, size_t threads) const override {
    if (schedule.in_double) return run_in<double>(schedule, call, threads);
    run_in<T>(schedule, call, threads);
  }

  bool orthogonalize(const Ladder& ladder, Stack<const T> G, Stack<T> out,
                     size_t threads) const override {
    const size_t n = std::min(G.rows, G.columns);
    const double products = static_cast<double>(ladder.programs[0].registers() + kProductsInCheck);
    std::atomic<bool> passed{true};
    share_matrices(G.count, n, products * product_cycles<T>(std::max(G.rows, G.columns), n),
                   threads, [&](Workspace& workspace, size_t begin, size_t end) {
                     for (size_t member = begin; member < end; ++member) {
                       if (!orthogonalize_one(workspace, ladder, G, out, member)) passed = false;
                     }
                   });
    return passed;
  }
};

}  // namespace

InstructionSet describe() {
  static const Compiled<float> in_single;
  static const Compiled<double> in_double;
  static const CompiledDirect<std::complex<float>> complex_in_single;
  static const CompiledDirect<std::complex<double>> complex_in_double;
  return {MATRL_NAME(MATRL_SET), has_bfloat16(),   in_single, in_double,
          complex_in_single,     complex_in_double};
}

}  // namespace matrl::MATRL_SET
