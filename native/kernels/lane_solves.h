// Cholesky factors, triangular solves and LU, for a group of members.
//
// Nothing here reports an error. Wherever LAPACK might, the caller is told to let it run instead.
#pragma once

#include "general.h"
#include "lane_factors.h"

namespace matrl::MATRL_SET {

// A group's matrices, with their entries in the order of the caller's memory.
template <class N>
class Staged {
 public:
  template <class Entry>
  Staged(Workspace& workspace, const Strided<Entry>& stack)
      : size_(stack.rows * stack.columns),
        row_step_(stack.row_step),
        column_step_(stack.column_step),
        entries_(workspace, size_ + 1) {}

  explicit operator bool() const { return size_; }
  N& operator()(size_t i, size_t j) const { return entries_[i * row_step_ + j * column_step_]; }

  template <class Entry>
  void read(const Strided<const Entry>& stack, size_t group) const {
    if (size_) read_lanes(Members(stack, group), 0, size_, entries_.data());
  }

  template <class Entry>
  void write(const Strided<Entry>& stack, size_t group) const {
    if (size_) write_lanes(entries_.data(), size_, Members(stack, group));
  }

 private:
  const size_t size_, row_step_, column_step_;
  const Scratch<N> entries_;
};

template <class N>
class LaneSolver {
  // Between this and its inverse, a complex pivot's square stays within range.
  static constexpr double kLargestPivot = 1e150;

 public:
  template <class Entry>
  LaneSolver(Workspace& workspace, const Solve<Entry>& call)
      : A_(workspace, call.A),
        B_(workspace, call.B),
        X_(workspace, call.X),
        LU_(workspace, call.LU),
        options_(call.options),
        n_(call.A.rows),
        columns_(call.X.columns),
        cancelled_(4 * std::numeric_limits<RealOf<Entry>>::epsilon()),
        memory_(workspace, n_ * (n_ + 1 + columns_)),
        pivots_(workspace, n_) {}

  template <class Entry>
  bool solve(const Solve<Entry>& call, size_t group) {
    A_.read(call.A, group);
    B_.read(call.B, group);
    if (any(~solve_staged())) return false;
    X_.write(call.X, group);
    LU_.write(call.LU, group);
    for (size_t lane = 0; call.pivots && lane < kLanes<double>; ++lane) {
      int32_t* const own =
          call.pivots + std::min(group * kLanes<double> + lane, call.A.count - 1) * n_;
      for (size_t k = 0; k < n_; ++k) own[k] = static_cast<int32_t>(pivots_[k][lane] + 1);
    }
    return true;
  }

 private:
  // Returns the lanes on which LAPACK would succeed too.
  Mask solve_staged() const {
    if constexpr (kHasFixedSizes<N>) {
      if (n_ == 3) return of_size<3>();
      if (n_ == 4) return of_size<4>();
    }
    return in(n_, columns_, memory_.data());
  }

  template <size_t Size>
  __attribute__((flatten)) Mask of_size() const {
    N memory[Size * (Size + 2)];
    return in(Size, 1, memory);
  }

  // A pivot that has cancelled this far could be zero or negative in the entries' precision.
  MATRL_INLINE Mask is_sound(Doubles pivot, Doubles beside) const {
    return (pivot > cancelled_ * beside + 1 / kLargestPivot) & (pivot < kLargestPivot);
  }

  // T is room for the triangles, the inverses of the pivots, and `width` columns of X at a time.
  MATRL_INLINE Mask in(size_t n, size_t width, N* T) const {
    if (options_.kind == SolveOptions::kCholesky) return factor_cholesky(n, T);
    N *const inverses = T + n * n, *const X = inverses + n;
    const bool is_lu = options_.kind == SolveOptions::kByLu;
    const bool is_single = options_.kind == SolveOptions::kTriangular;
    const Mask sound = is_lu ? factor(n, T) : read_triangle(n, T);
    Doubles total = {};
    for (size_t first = 0; first < columns_; first += width) {
      for (size_t i = 0; i < n; ++i) {
        for (size_t j = 0; j < width; ++j) {
          X[i * width + j] = B_ ? B_(i, first + j) : from_real<N>(Doubles{} + (i == first + j));
        }
      }
      for (size_t k = 0; is_lu && k < n; ++k) swap_rows(X, k, pivots_[k], n, width);
      if (!is_single || !options_.upper) {
        substitute(T, is_lu ? nullptr : inverses, /*upper=*/false, X, n, width);
      }
      if (!is_single || options_.upper) substitute(T, inverses, /*upper=*/true, X, n, width);
      for (size_t i = 0; i < n; ++i) {
        Doubles sizes = {};
        for (size_t j = 0; j < width; ++j) sizes += pivot_size(X_(i, first + j) = X[i * width + j]);
        total += sizes;
      }
    }
    for (size_t i = 0; options_.kind == SolveOptions::kCholeskySolve && !B_ && i < n; ++i) {
      for (size_t j = 0; j < i; ++j) X_(j, i) = conjugate(X_(i, j));
      X_(i, i) = from_real<N>(real_part(X_(i, i)));
    }
    return sound & (total < kInfinity);
  }

  // The upper factor is found row by row, and the lower one is its adjoint.
  MATRL_INLINE Mask factor_cholesky(size_t n, N* T) const {
    const bool upper = options_.upper;
    Mask sound = ~Mask{};
    for (size_t i = 0; i < n; ++i) {
      N* const row = T + i * n;
      for (size_t j = i; j < n; ++j) row[j] = upper ? A_(i, j) : conjugate(A_(j, i));
      const Doubles variance = real_part(row[i]);
      subtract_lines<N>({row + i}, n - i, {row}, {T + i, n}, i, from_real<N>(Doubles{} + 1));
      sound &= is_sound(real_part(row[i]), variance);
      const Doubles root = square_root(real_part(row[i])), inverse = 1 / root;
      X_(i, i) = from_real<N>(root);
      for (size_t j = i + 1; j < n; ++j) {
        T[j * n + i] = conjugate(row[j] = row[j] * inverse);
        X_(i, j) = upper ? row[j] : N{}, X_(j, i) = upper ? N{} : T[j * n + i];
      }
    }
    return sound;
  }

  // The other triangle gets its adjoint.
  MATRL_INLINE Mask read_triangle(size_t n, N* T) const {
    Mask sound = ~Mask{};
    for (size_t i = 0; i < n; ++i) {
      for (size_t j = 0; j < i; ++j) {
        T[i * n + j] = options_.upper ? conjugate(A_(j, i)) : A_(i, j);
        T[j * n + i] = conjugate(T[i * n + j]);
      }
      const N pivot = options_.unit_diagonal ? from_real<N>(Doubles{} + 1) : A_(i, i);
      sound &= is_sound(pivot_size(pivot), Doubles{});
      T[n * n + i] = reciprocal(pivot);
      // LAPACK takes it for granted that a Cholesky factor's diagonal is real.
      if (options_.kind == SolveOptions::kCholeskySolve) sound &= imaginary_part(pivot) == 0;
    }
    return sound;
  }

  MATRL_INLINE Mask factor(size_t n, N* T) const {
    Mask sound = ~Mask{};
    for (size_t i = 0; i < n; ++i) {
      for (size_t j = 0; j < n; ++j) T[i * n + j] = A_(i, j);
    }
    factor_lu(T, T + n * n, n, [&](size_t k, Mask rows) {
      Doubles subtracted = {};
      for (size_t j = 0; j < k; ++j)
        subtracted += pivot_size(T[k * n + j]) * pivot_size(T[j * n + k]);
      sound &= is_sound(pivot_size(T[k * n + k]), subtracted);
      pivots_[k] = rows;
    });
    for (size_t i = 0; LU_ && i < n; ++i) {
      for (size_t j = 0; j < n; ++j) LU_(i, j) = T[i * n + j];
    }
    return sound;
  }

  const Staged<N> A_, B_, X_, LU_;
  const SolveOptions options_;
  const size_t n_, columns_;
  const double cancelled_;
  const Scratch<N> memory_;
  const Scratch<Mask> pivots_;
};

}  // namespace matrl::MATRL_SET
