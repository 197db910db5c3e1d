// The equation behind a scheduled result's derivative.
// matrl_schedules/backends/sylvester.py explains it.
#pragma once

#include "products.h"

namespace matrl::MATRL_SET {

struct Equation {
  double shift, parity, tol, max_iterations;
};

// Y with shift Y + Z Y X + X Y Z = rhs, by conjugate gradients. NaN unless it gets within tol.
template <class T>
Matrix<T> solve(Workspace& workspace, const Matrix<T>& X, const Matrix<T>& Z, const Matrix<T>& rhs,
                const Equation& equation) {
  // Whatever a program asks for, it must end.
  constexpr double kMostIterations = 1000;
  const Matrix<T> residual = scaled(workspace, rhs, 1), direction = scaled(workspace, rhs, 1);
  Matrix<T> Y = scaled(workspace, rhs, 0);
  double square = dot(workspace, residual, residual), enough = 0;
  const double iterations = std::min(equation.max_iterations, kMostIterations);
  for (int iteration = 0; iteration < iterations && square > enough; ++iteration) {
    const Matrix<T> image = product(workspace, product(workspace, Z, direction), X, Shape::kGeneral,
                                    sum_of<T>({{equation.shift / 2, direction}}));
    fold(workspace, image, image, equation.parity, 1);
    const double step = square / dot(workspace, direction, image);
    if (iteration == 0) {
      // The iterates only grow in norm, so the first bounds the solution's from below.
      const double share = step * equation.tol * (equation.shift + 2);
      enough = square * share * share;
    }
    combine(workspace, Y, sum_of<T>({{1, Y}, {step, direction}}));
    combine(workspace, residual, sum_of<T>({{1, residual}, {-step, image}}));
    const double previous = std::exchange(square, dot(workspace, residual, residual));
    combine(workspace, direction, sum_of<T>({{1, residual}, {square / previous, direction}}));
  }
  if (!(square <= enough)) fill_with_nan(workspace, Y);
  return Y;
}

}  // namespace matrl::MATRL_SET
