// Cholesky factors, triangular solves and LU, for a group of members.
//
// Nothing here reports an error. Wherever LAPACK might, the caller is told to let it run instead.
#pragma once

#include "general.h"
#include "lane_factors.h"

namespace matrl::MATRL_SET {

template <class Entry>
class LaneSolver {
  using N = Numbers<Entry>;
  using Call = Solve<Entry>;
  // A pivot that has cancelled to this share could be zero or negative in the entries' precision.
  static constexpr double kCancelled = 4 * std::numeric_limits<RealOf<Entry>>::epsilon();
  // Between this and its inverse, a complex pivot's square stays within range.
  static constexpr double kLargestPivot = 1e150;

 public:
  LaneSolver(Workspace& workspace, const Call& call)
      : call_(call),
        n_(call.A.rows),
        columns_(call.X.data ? call.X.columns : 0),
        A_(workspace, n_, n_),
        X_(workspace, n_, std::max<size_t>(columns_, 1)),
        inverses_(workspace, n_) {}

  bool solve(size_t group) {
    is_sound_ = ~Mask{};
    const Members A(call_.A, group);
    if (call_.kind == Call::kCholesky) {
      factor_cholesky(A, group);
      return !any(~is_sound_);
    }
    if (call_.B.data && columns_) {
      const Members B(call_.B, group);
      X_.set([&](size_t i, size_t j) { return B.at(i, j); });
    } else if (columns_) {
      set_to_identity(X_[0], n_);
    }
    call_.kind == Call::kByLu ? by_lu(A, group) : by_triangles(A);
    // Zero times the sum is NaN unless every entry is finite.
    Doubles total = {};
    for (size_t at = 0; at < n_ * columns_; ++at) total += pivot_size(X_[0][at]);
    if (any(~is_sound_ | (total * 0 != 0))) return false;
    if (!columns_) return true;
    const bool is_hermitian = call_.kind == Call::kCholeskySolve && !call_.B.data;
    for (size_t i = 0; is_hermitian && i < n_; ++i) {
      for (size_t j = 0; j < i; ++j) X_[j][i] = conjugate(X_[i][j]);
      X_[i][i] = from_real<N>(real_part(X_[i][i]));
    }
    write(call_.X, X_, group);
    return true;
  }

 private:
  static void write(const Strided<Entry>& target, const Vectors<N>& M, size_t group) {
    Members(target, group).fill([&](size_t i, size_t j) { return M[i][j]; });
  }

  void judge(Doubles pivot, Doubles beside) {
    is_sound_ &= (pivot > kCancelled * beside + 1 / kLargestPivot) & (pivot < kLargestPivot);
  }

  // Row i of the lower factor is found in A_'s column i, and its conjugate in row i.
  void factor_cholesky(const Members<const Entry>& A, size_t group) {
    const N one = from_real<N>(Doubles{} + 1);
    for (size_t i = 0; i < n_; ++i) {
      N* const row = A_[i];
      for (size_t j = i; j < n_; ++j) row[j] = call_.upper ? A.at(i, j) : conjugate(A.at(j, i));
      const Doubles variance = real_part(row[i]);
      subtract_lines<N>({row + i}, n_ - i, {row}, {A_[0] + i, n_}, i, one);
      judge(real_part(row[i]), variance);
      const Doubles root = square_root(real_part(row[i])), inverse = 1 / root;
      row[i] = from_real<N>(root);
      for (size_t j = i + 1; j < n_; ++j) A_[j][i] = conjugate(row[j] = row[j] * inverse);
    }
    if (!columns_) return;
    Members(call_.X, group).fill([&](size_t i, size_t j) {
      return (call_.upper ? i <= j : j <= i) ? A_[i][j] : N{};
    });
  }

  // Both triangles of A_ are filled, each with the other's adjoint.
  void by_triangles(const Members<const Entry>& A) {
    const bool upper = call_.upper;
    for (size_t i = 0; i < n_; ++i) {
      for (size_t j = upper ? i + 1 : 0; j < (upper ? n_ : i); ++j) {
        A_[j][i] = conjugate(A_[i][j] = A.at(i, j));
      }
      const N pivot = call_.unit_diagonal ? from_real<N>(Doubles{} + 1) : A.at(i, i);
      judge(pivot_size(pivot), Doubles{});
      inverses_[i] = reciprocal(pivot);
      // LAPACK takes it for granted that a Cholesky factor's diagonal is real.
      if (call_.kind == Call::kCholeskySolve) is_sound_ &= imaginary_part(pivot) == 0;
    }
    const bool is_twice = call_.kind == Call::kCholeskySolve;
    if (is_twice) substitute(A_[0], inverses_.data(), /*upper=*/false, X_[0], n_, columns_);
    substitute(A_[0], inverses_.data(), upper || is_twice, X_[0], n_, columns_);
  }

  void by_lu(const Members<const Entry>& A, size_t group) {
    A_.set([&](size_t i, size_t j) { return A.at(i, j); });
    factor_lu(A_[0], inverses_.data(), X_[0], n_, columns_, [&](size_t k, Mask rows) {
      // What was subtracted from the pivot.
      Doubles beside = {};
      for (size_t j = 0; j < k; ++j) beside += pivot_size(A_[k][j]) * pivot_size(A_[j][k]);
      judge(pivot_size(A_[k][k]), beside);
      for (size_t lane = 0; call_.pivots && lane < kLanes<double>; ++lane) {
        const size_t member = std::min(group * kLanes<double> + lane, call_.A.count - 1);
        call_.pivots[member * n_ + k] = static_cast<int32_t>(rows[lane] + 1);
      }
    });
    if (call_.LU.data) write(call_.LU, A_, group);
    substitute<N>(A_[0], nullptr, /*upper=*/false, X_[0], n_, columns_);
    substitute(A_[0], inverses_.data(), /*upper=*/true, X_[0], n_, columns_);
  }

  const Call& call_;
  const size_t n_, columns_;
  const Vectors<N> A_, X_;
  const Scratch<N> inverses_;
  Mask is_sound_ = {};
};

}  // namespace matrl::MATRL_SET
