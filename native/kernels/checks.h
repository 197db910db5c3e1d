// Bounds on a result's relative error. A bound is NaN or infinite where nothing can be said.
//
// To first order, the error is at most the norm of a residual R times a weight W:
//
//   inverse root Z   R = Z^ceil(p/2) A Z^floor(p/2) - I   W = Z / p
//   root X           R = X^p - A                          W = X^(1-p) / p
//   polar factor U   R = U^T U - I                        W = 1 / 2
//                    R = U^T A - A^T U                    W = H^-1 / 2
//
// docs/promise.md derives them, and matrl_schedules/checks/bounds.py has the same on torch. A large
// matrix M is only applied to Gaussian rows G, since E ||G M||^2 is ||M||^2 for each row
// (Hutchinson's estimator).
#pragma once

#include "inverses.h"

namespace matrl::MATRL_SET {

// Products act on a few random rows from the right. Small matrices are checked in full: their rows
// are the identity, for which an empty Matrix stands.
template <class T>
class Checker {
  using M = Matrix<T>;

 public:
  // The results are checked against A + damping I. A bound within `tol` is not sharpened further.
  Checker(Workspace& workspace, const M& A, double damping, const M& probes, double probe_margin,
          double tol)
      : workspace_(workspace),
        A_(A),
        rows_(probes),
        damping_(damping),
        probe_margin_(probe_margin),
        tol_(tol) {}

  // `positive` says that Z is known to be on the right branch.
  double inverse_root(const M& Z, int p, bool positive) {
    if (!positive && !is_above(workspace_, Z, 0)) return kNaN;
    const int before = (p + 1) / 2, after = p / 2;
    auto residual = [&](const M& rows, int first, int second) {
      M middle = times_input(times(rows, Z, first));
      if (rows || second == 0) return minus(times(std::move(middle), Z, second), rows);
      const Shape shape = shape_if(first == second);
      return product(workspace_, times(std::move(middle), Z, second - 1), Z, shape,
                     sum_of<T>({}, -1));
    };
    M R = residual(rows_, before, after);
    const double residual_norm = estimated_norm(R);
    // ||R Z|| <= ||R|| ||Z||, which may already do.
    const double first = rows_ ? kInfinity : residual_norm / second_order_divisor(residual_norm, p);
    if (first <= tol_) return first;
    auto adjoint = [&] { return residual(times(rows_, Z), after, before); };
    const double size = norm(workspace_, Z) * second_order_divisor(residual_norm, p);
    return least(first, weighted(times(std::move(R), Z), adjoint, size));
  }

  // Z is a positive definite inverse of X.
  double root(const M& X, int p, const M& Z) {
    const double residual_norm = estimated_norm(minus(times(times(rows_, X), Z), rows_));
    auto adjoint = [&] { return root_residual(times(rows_, Z, p - 1), X, p); };
    const double size = norm(workspace_, X) * second_order_divisor(residual_norm, p);
    return weighted(times(root_residual(rows_, X, p), Z, p - 1), adjoint, size);
  }

  // For a root that comes without its inverse. The weight is then applied by a Cholesky factor.
  double root(const M& X, int p) {
    if (const double bound = by_least_eigenvalue(X, p); bound <= tol_) return bound;
    const M left = inverse_factor(workspace_, X), right = transposed(workspace_, left);
    auto chain = [&](const M& rows) {
      M image = p % 2 ? rows.view() : times(rows, left);
      for (int k = 0; k < (p - 1) / 2; ++k) image = times(times(std::move(image), right), left);
      image = root_residual(image, X, p);
      for (int k = 0; k < (p - 1) / 2; ++k) image = times(times(std::move(image), right), left);
      return p % 2 ? std::move(image) : times(std::move(image), right);
    };
    const M image = chain(rows_);
    const double size = norm(workspace_, X) *
                        second_order_divisor(estimated_norm(times(times(image, right), left)), p);
    const double first = estimated_norm(image) / size;
    if (first <= tol_ || !rows_) return first;
    return least(first, without_rounding(image, chain) / size);
  }

  // For tall or square A, and symmetric H near U^T A.
  double polar(const M& U, const M& H, bool is_sign) {
    const M left = inverse_factor(workspace_, H), right = transposed(workspace_, left);
    const M Ut = is_sign ? U.view() : transposed(workspace_, U);
    const M At = is_sign ? A_.view() : transposed(workspace_, A_);
    auto chain = [&](const M& rows) {
      const M weighted_rows = times(rows, left);
      M one_way = times(times(weighted_rows, Ut), A_);
      return times(minus(std::move(one_way), times(times(weighted_rows, At), U)), right);
    };
    const M rows_ut = times(rows_, Ut), image = chain(rows_);
    const double orthogonality = estimated_norm(minus(times(rows_ut, U), rows_)),
                 skew_norm = estimated_norm(image);
    const double residual_norm = orthogonality + skew_norm,
                 size = std::sqrt(static_cast<double>(H.rows));
    double squares = (orthogonality * orthogonality + skew_norm * skew_norm) / 4;
    if (is_sign) {
      const double first = std::sqrt(squares) / second_order_divisor(residual_norm, size);
      if (first <= tol_ || !rows_) return first;
      const double sharper = std::hypot(orthogonality, without_rounding(image, chain));
      return least(first, sharper / (2 * second_order_divisor(residual_norm, size)));
    }
    const M out_of_range = minus(times(times(times(rows_, right), left), At), rows_ut);
    if (U.rows > U.columns)
      squares +=
          std::pow(estimated_norm(minus(times(times(out_of_range, U), Ut), out_of_range)), 2);
    const double of_u = std::sqrt(squares) /
                        second_order_divisor(residual_norm + estimated_norm(out_of_range), size);
    const double of_h =
        estimated_norm(minus(times(times(rows_, H), Ut), times(rows_, At))) / norm(workspace_, H);
    return of_u > of_h || std::isnan(of_u) ? of_u : of_h;
  }

 private:
  static Shape shape_if(bool symmetric) { return symmetric ? Shape::kSymmetric : Shape::kGeneral; }

  static double least(double a, double b) { return a < b || std::isnan(a) ? a : b; }

  // A divisor that covers the terms of second order, and is 0 from a residual of 1/2 on.
  static double second_order_divisor(double residual, double factor) {
    return residual < 0.5 ? factor * (1 - 2 * residual) : 0;
  }

  // rows * factor^power
  M times(M&& given, const M& factor, int power = 1) {
    M rows = std::move(given);
    for (int left = power; left > 0; --left) {
      rows = rows ? product(workspace_, rows, factor) : factor.view();
    }
    return rows;
  }

  M times(const M& rows, const M& factor, int power = 1) {
    return times(rows.view(), factor, power);
  }

  // Adding the damping to A first would round it away beside large entries.
  M times_input(const M& rows) {
    if (damping_ == 0) return times(rows, A_);
    if (!rows) return scaled(workspace_, A_, 1, damping_);
    return product(workspace_, rows, A_, Shape::kGeneral, sum_of<T>({{damping_, rows}}));
  }

  // In place, so `fresh` must be a new product and no view.
  M minus(M&& fresh, const M& rows) {
    if (rows) {
      combine(workspace_, fresh, sum_of<T>({{1, fresh}, {-1, rows}}));
    } else {
      combine(workspace_, fresh, sum_of<T>({{1, fresh}}, -1));
    }
    return std::move(fresh);
  }

  M root_residual(const M& rows, const M& X, int p) {
    const M input = times_input(rows);
    return product(workspace_, times(rows, X, p - 1), X, shape_if(!rows), sum_of<T>({{-1, input}}));
  }

  // The error is at most ||X^p - A|| / (p s^(p-1)), where s is the least eigenvalue of X and of the
  // true root. So one Cholesky factor, which shows that s is high enough, replaces an inverse.
  double by_least_eigenvalue(const M& X, int p) {
    // Half of the tolerance is left over, so that the tuner sees a pass with room to spare.
    const double bound = tol_ / 2, size = norm(workspace_, X), error = bound * size;
    if (!(bound > 0)) return kInfinity;
    const double residual = estimated_norm(root_residual(rows_, X, p));
    // The true root's eigenvalues are within the error of X's, and the factor has its own rounding.
    const double needed = std::pow(residual / (p * error), 1.0 / (p - 1));
    const double rounding = static_cast<double>(X.rows) * std::numeric_limits<T>::epsilon() * size;
    return is_above(workspace_, X, needed + error + rounding) ? bound : kInfinity;
  }

  // An estimate of ||M||, from the rows times M.
  double estimated_norm(const M& image) {
    const double margin = rows_ ? probe_margin_ / std::sqrt(static_cast<double>(rows_.rows)) : 1;
    return margin * norm(workspace_, image);
  }

  // An estimate of sqrt(tr M N), from the rows times M and the rows times N^T.
  double root_trace(const M& image, const M& other) {
    const double count = static_cast<double>(image.rows);
    double sum = 0, squares = 0;
    for (size_t i = 0; i < image.rows; ++i) {
      Vector<T> products = {};
      for (size_t j = 0; j < image.padded_columns(); j += kLanes<T>) {
        products += load<T>(image[i] + j) * load<T>(other[i] + j);
      }
      const double sample = sum_of_lanes<T>(products);
      sum += sample;
      squares += sample * sample;
    }
    workspace_.team.wait();
    // Unlike a squared norm's, these samples can be negative, so allow for their scatter.
    const double variance = std::abs(squares - sum * sum / count) / (count - 1);
    return probe_margin_ * std::sqrt(std::abs(sum) / count + std::sqrt(variance / count));
  }

  // ||M||, evaluated twice: the inner product of the two averages out independent rounding.
  template <class Chain>
  double without_rounding(const M& image, Chain chain) {
    constexpr double kOtherScale = 0.7;
    return root_trace(image, chain(scaled(workspace_, rows_, kOtherScale))) /
           std::sqrt(kOtherScale);
  }

  // ||M|| for the weighted residual M, and if that is too high, sqrt(tr M^2).
  template <class Adjoint>
  double weighted(const M& image, Adjoint adjoint, double size) {
    const double first = estimated_norm(image) / size;
    if (first <= tol_) return first;
    if (rows_) return least(first, root_trace(image, adjoint()) / size);
    const double trace = dot(workspace_, image, transposed(workspace_, image));
    return least(first, std::sqrt(std::abs(trace)) / size);
  }

  Workspace& workspace_;
  const M& A_;
  const M& rows_;
  const double damping_, probe_margin_, tol_;
};

}  // namespace matrl::MATRL_SET
