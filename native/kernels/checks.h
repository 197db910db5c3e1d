// Bounds on a result's relative error. They are those of matrl_schedules/checks.py and one more,
// and docs/promise.md derives them. A bound is NaN or infinite where nothing can be said.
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
      M middle = by_input(by(rows, Z, first));
      if (rows || second == 0) return minus(by(std::move(middle), Z, second), rows);
      const Shape shape = shape_if(first == second);
      return product(workspace_, by(std::move(middle), Z, second - 1), Z, shape, sum_of<T>({}, -1));
    };
    M R = residual(rows_, before, after);
    const double doubt = seen_norm(R);
    // ||R Z|| <= ||R|| ||Z||, which may already do.
    const double first = rows_ ? kInfinity : doubt / trust(doubt, p);
    if (first <= tol_) return first;
    auto adjoint = [&] { return residual(by(rows_, Z), after, before); };
    const double size = norm(workspace_, Z) * trust(doubt, p);
    return least(first, weighted(by(std::move(R), Z), adjoint, size));
  }

  // Z is a positive definite inverse of X.
  double root(const M& X, int p, const M& Z) {
    const double doubt = seen_norm(minus(by(by(rows_, X), Z), rows_));
    auto adjoint = [&] { return root_residual(by(rows_, Z, p - 1), X, p); };
    const double size = norm(workspace_, X) * trust(doubt, p);
    return weighted(by(root_residual(rows_, X, p), Z, p - 1), adjoint, size);
  }

  // Without an inverse, a Cholesky factor stands in.
  double root(const M& X, int p) {
    if (const double bound = by_least_eigenvalue(X, p); bound <= tol_) return bound;
    const M left = inverse_factor(workspace_, X), right = transposed(workspace_, left);
    auto chain = [&](const M& rows) {
      M seen = p % 2 ? rows.view() : by(rows, left);
      for (int k = 0; k < (p - 1) / 2; ++k) seen = by(by(std::move(seen), right), left);
      seen = root_residual(seen, X, p);
      for (int k = 0; k < (p - 1) / 2; ++k) seen = by(by(std::move(seen), right), left);
      return p % 2 ? std::move(seen) : by(std::move(seen), right);
    };
    const M seen = chain(rows_);
    const double size = norm(workspace_, X) * trust(seen_norm(by(by(seen, right), left)), p);
    const double first = seen_norm(seen) / size;
    if (first <= tol_ || !rows_) return first;
    return least(first, without_rounding(seen, chain) / size);
  }

  // For tall or square A, and symmetric H near U^T A.
  double polar(const M& U, const M& H, bool is_sign) {
    const M left = inverse_factor(workspace_, H), right = transposed(workspace_, left);
    const M Ut = is_sign ? U.view() : transposed(workspace_, U);
    const M At = is_sign ? A_.view() : transposed(workspace_, A_);
    auto chain = [&](const M& rows) {
      const M weighted_rows = by(rows, left);
      M one_way = by(by(weighted_rows, Ut), A_);
      return by(minus(std::move(one_way), by(by(weighted_rows, At), U)), right);
    };
    const M rows_ut = by(rows_, Ut), seen = chain(rows_);
    const double stretch = seen_norm(minus(by(rows_ut, U), rows_)), turn = seen_norm(seen);
    const double doubt = stretch + turn, size = std::sqrt(static_cast<double>(H.rows));
    double squares = (stretch * stretch + turn * turn) / 4;
    if (is_sign) {
      const double first = std::sqrt(squares) / trust(doubt, size);
      if (first <= tol_ || !rows_) return first;
      const double sharper = std::hypot(stretch, without_rounding(seen, chain));
      return least(first, sharper / (2 * trust(doubt, size)));
    }
    const M astray = minus(by(by(by(rows_, right), left), At), rows_ut);
    if (U.rows > U.columns) squares += std::pow(seen_norm(minus(by(by(astray, U), Ut), astray)), 2);
    const double of_u = std::sqrt(squares) / trust(doubt + seen_norm(astray), size);
    const double of_h = seen_norm(minus(by(by(rows_, H), Ut), by(rows_, At))) / norm(workspace_, H);
    return of_u > of_h || std::isnan(of_u) ? of_u : of_h;
  }

 private:
  static Shape shape_if(bool symmetric) { return symmetric ? Shape::kSymmetric : Shape::kGeneral; }

  static double least(double a, double b) { return a < b || std::isnan(a) ? a : b; }

  // A divisor that covers the terms of second order, and is 0 from a residual of 1/2 on.
  static double trust(double residual, double factor) {
    return residual < 0.5 ? factor * (1 - 2 * residual) : 0;
  }

  // rows * factor^times
  M by(M&& given, const M& factor, int times = 1) {
    M rows = std::move(given);
    for (int left = times; left > 0; --left) {
      rows = rows ? product(workspace_, rows, factor) : factor.view();
    }
    return rows;
  }

  M by(const M& rows, const M& factor, int times = 1) { return by(rows.view(), factor, times); }

  // Adding the damping to A first would round it away beside large entries.
  M by_input(const M& rows) {
    if (damping_ == 0) return by(rows, A_);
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
    const M input = by_input(rows);
    return product(workspace_, by(rows, X, p - 1), X, shape_if(!rows), sum_of<T>({{-1, input}}));
  }

  // The error is at most ||X^p - A|| / (p s^(p-1)), where s is the least eigenvalue of X and of the
  // true root. So one Cholesky factor, which shows that s is high enough, replaces an inverse.
  double by_least_eigenvalue(const M& X, int p) {
    // Half of the tolerance is left over, so that the tuner sees a pass with room to spare.
    const double bound = tol_ / 2, size = norm(workspace_, X), error = bound * size;
    if (!(bound > 0)) return kInfinity;
    const double residual = seen_norm(root_residual(rows_, X, p));
    // The true root's eigenvalues are within the error of X's, and the factor has its own rounding.
    const double needed = std::pow(residual / (p * error), 1.0 / (p - 1));
    const double rounding = static_cast<double>(X.rows) * std::numeric_limits<T>::epsilon() * size;
    return is_above(workspace_, X, needed + error + rounding) ? bound : kInfinity;
  }

  // The norm of a matrix, from what it made of the rows.
  double seen_norm(const M& seen) {
    const double margin = rows_ ? probe_margin_ / std::sqrt(static_cast<double>(rows_.rows)) : 1;
    return margin * norm(workspace_, seen);
  }

  // The root of a trace, from the rows times a matrix and the rows times another's transpose.
  double root_trace(const M& seen, const M& other) {
    const double count = static_cast<double>(seen.rows);
    double sum = 0, squares = 0;
    for (size_t i = 0; i < seen.rows; ++i) {
      Vector<T> products = {};
      for (size_t j = 0; j < seen.padded_columns(); j += kLanes<T>) {
        products += load<T>(seen[i] + j) * load<T>(other[i] + j);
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

  // The norm, less the check's own rounding, which differs in a second evaluation.
  template <class Chain>
  double without_rounding(const M& seen, Chain chain) {
    constexpr double kOtherScale = 0.7;
    return root_trace(seen, chain(scaled(workspace_, rows_, kOtherScale))) / std::sqrt(kOtherScale);
  }

  // The norm of the weighted residual, and if that is too high, the root of its square's trace.
  template <class Adjoint>
  double weighted(const M& seen, Adjoint adjoint, double size) {
    const double first = seen_norm(seen) / size;
    if (first <= tol_) return first;
    if (rows_) return least(first, root_trace(seen, adjoint()) / size);
    const double trace = dot(workspace_, seen, transposed(workspace_, seen));
    return least(first, std::sqrt(std::abs(trace)) / size);
  }

  Workspace& workspace_;
  const M& A_;
  const M& rows_;
  const double damping_, probe_margin_, tol_;
};

}  // namespace matrl::MATRL_SET
