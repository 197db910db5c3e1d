// Products, factors and substitutions, with one matrix in each lane. Matrices are in row order.
#pragma once

#include "numbers.h"

namespace matrl::MATRL_SET {

MATRL_INLINE void accumulate(Doubles& total, Doubles a, Doubles b) { total += a * b; }
MATRL_INLINE void accumulate(Complexes& total, const Complexes& a, const Complexes& b) {
  total.real = total.real + a.real * b.real - a.imaginary * b.imaginary;
  total.imaginary = total.imaginary + a.real * b.imaginary + a.imaginary * b.real;
}

// On the smallest real matrices, loops whose length is not known would take most of the time, so
// those sizes are compiled apart. The few x86 processors without AVX2 are not worth that.
template <class N>
constexpr bool kHasFixedSizes = std::is_same_v<N, Doubles> && kVectorBytes * kRegisters > 256;

// The size by which LAPACK chooses a pivot.
MATRL_INLINE Doubles pivot_size(Doubles a) { return magnitude(a); }
MATRL_INLINE Doubles pivot_size(Complexes a) { return magnitude(a.real) + magnitude(a.imaginary); }

// Reads contiguous entries of each member, from the `first` on, a square of numbers at a time.
template <class Entry, class N>
MATRL_INLINE void read_lanes(const Members<const Entry>& source, size_t first, size_t count,
                             N* entries) {
  constexpr size_t W = kLanes<double>;
  const size_t length = count * sizeof(N) / sizeof(Doubles);
  Doubles* const target = reinterpret_cast<Doubles*>(entries);
  auto numbers = [&](size_t lane) {
    return reinterpret_cast<const RealOf<Entry>*>(source[lane] + first);
  };
  size_t at = 0;
  for (; at + W <= length; at += W) {
    Square<double> square;
    MATRL_UNROLL
    for (size_t lane = 0; lane < W; ++lane) square.rows[lane] = load<double>(numbers(lane) + at);
    square.transpose().write(reinterpret_cast<double*>(target + at), W);
  }
  for (; at < length; ++at) {
    target[at] = Members<double>::gathered([&](size_t lane) { return numbers(lane)[at]; });
  }
}

template <class Entry, class N>
MATRL_INLINE void write_lanes(const N* entries, size_t count, const Members<Entry>& target) {
  constexpr size_t W = kLanes<double>;
  using Real = RealOf<Entry>;
  const size_t length = count * sizeof(N) / sizeof(Doubles);
  const double* const source = reinterpret_cast<const double*>(entries);
  auto numbers = [&](size_t lane) { return reinterpret_cast<Real*>(target[lane]); };
  size_t at = 0;
  for (; at + W <= length; at += W) {
    Square<double> square(source + at * W, W);
    square.transpose();
    MATRL_UNROLL
    for (size_t lane = 0; lane < W; ++lane) store<double>(numbers(lane) + at, square.rows[lane]);
  }
  for (; at < length; ++at) {
    MATRL_UNROLL
    for (size_t lane = 0; lane < W; ++lane) {
      numbers(lane)[at] = static_cast<Real>(source[at * W + lane]);
    }
  }
}

// A few entries of a line, `step` apart.
template <class N>
struct Line {
  N* data;
  size_t step = 1;

  N& operator[](size_t index) const { return data[index * step]; }
};

// out = left right + addend, where there may be no addend.
template <class N>
void multiply_in_lanes(N* out, const N* left, const N* right, const N* addend, size_t n) {
  constexpr bool kIsReal = std::is_same_v<N, Doubles>;
  constexpr size_t kRows = kIsReal ? 3 : 2, kColumns = kIsReal ? 4 : 2;
  for (size_t column = 0; column < n; column += kColumns) {
    with_constant<kColumns>(n - column, [&](auto width) {
      for (size_t row = 0; row < n; row += kRows) {
        with_constant<kRows>(n - row, [&](auto height) {
          constexpr size_t kHeight = height(), kWidth = width();
          N total[kHeight][kWidth] = {};
          for (size_t k = 0; k < n; ++k) {
            MATRL_UNROLL
            for (size_t i = 0; i < kHeight; ++i) {
              MATRL_UNROLL
              for (size_t j = 0; j < kWidth; ++j) {
                accumulate(total[i][j], left[(row + i) * n + k], right[k * n + column + j]);
              }
            }
          }
          MATRL_UNROLL
          for (size_t i = 0; i < kHeight; ++i) {
            MATRL_UNROLL
            for (size_t j = 0; j < kWidth; ++j) {
              const size_t at = (row + i) * n + column + j;
              out[at] = addend ? total[i][j] + addend[at] : total[i][j];
            }
          }
        });
      }
    });
  }
}

// target[j] = (target[j] - the sum over k < depth of weights[k] lines[k][j]) * scale, for j below
// the length. Line k starts at `lines[k]`, and has the target's step.
template <class N>
MATRL_INLINE void subtract_lines(Line<N> target, size_t length, Line<const N> weights,
                                 Line<const N> lines, size_t depth, N scale) {
  constexpr size_t kAtOnce = 4;
  for (size_t first = 0; first < length; first += kAtOnce) {
    with_constant<kAtOnce>(length - first, [&](auto count) __attribute__((always_inline)) {
      constexpr size_t kCount = count();
      N total[kCount] = {};
      for (size_t k = 0; k < depth; ++k) {
        const N* const line = &lines[k] + first * target.step;
        MATRL_UNROLL
        for (size_t j = 0; j < kCount; ++j) accumulate(total[j], weights[k], line[j * target.step]);
      }
      MATRL_UNROLL
      for (size_t j = 0; j < kCount; ++j)
        target[first + j] = (target[first + j] - total[j]) * scale;
    });
  }
}

// X, of n rows and some columns, becomes T^-1 X. The triangle's diagonal is not read: `inverses`
// holds that of T^-1, or is missing if that is all ones.
template <class N>
MATRL_INLINE void substitute(const N* T, const N* inverses, bool upper, N* X, size_t n,
                             size_t columns) {
  for (size_t done = 0; done < n; ++done) {
    const size_t i = upper ? n - 1 - done : done, first = upper ? i + 1 : 0;
    subtract_lines<N>({X + i * columns}, columns, {T + i * n + first},
                      {X + first * columns, columns}, done,
                      inverses ? inverses[i] : from_real<N>(Doubles{} + 1));
  }
}

// Swaps row k of X, which has some columns, with each lane's chosen row below it.
template <class N>
MATRL_INLINE void swap_rows(N* X, size_t k, Mask chosen, size_t n, size_t columns) {
  for (size_t i = k + 1; i < n; ++i) {
    const Mask swaps = chosen == static_cast<int64_t>(i);
    // A short row is swapped sooner than a branch can be mispredicted.
    if (columns > 4 && !any(swaps)) continue;
    for (size_t j = 0; j < columns; ++j) {
      const N a = X[k * columns + j], b = X[i * columns + j];
      X[k * columns + j] = choose(swaps, b, a), X[i * columns + j] = choose(swaps, a, b);
    }
  }
}

// Crout's form of P A = L U, in place. `inverses` gets those of U's diagonal, and on_pivot(k, rows)
// is told each lane's choice.
template <class N, class OnPivot>
MATRL_INLINE void factor_lu(N* A, N* inverses, size_t n, OnPivot on_pivot) {
  const N one = from_real<N>(Doubles{} + 1);
  for (size_t k = 0; k < n; ++k) {
    N* const corner = A + k * n + k;
    if (k) subtract_lines<N>({corner, n}, n - k, {A + k, n}, {A + k * n}, k, one);
    Doubles largest = pivot_size(*corner);
    Mask chosen = Mask{} + static_cast<int64_t>(k);
    for (size_t i = k + 1; i < n; ++i) {
      const Doubles size = pivot_size(A[i * n + k]);
      const Mask is_larger = size > largest;
      largest = is_larger ? size : largest;
      chosen = is_larger ? Mask{} + static_cast<int64_t>(i) : chosen;
    }
    swap_rows(A, k, chosen, n, n);
    on_pivot(k, chosen);
    const N inverse = inverses[k] = reciprocal(*corner);
    if (k) subtract_lines<N>({corner + 1}, n - k - 1, {A + k * n}, {A + k + 1, n}, k, one);
    for (size_t i = k + 1; i < n; ++i) A[i * n + k] = A[i * n + k] * inverse;
  }
}

template <class N>
MATRL_INLINE void set_to_identity(N* X, size_t n) {
  for (size_t i = 0; i < n; ++i) {
    for (size_t j = 0; j < n; ++j) X[i * n + j] = from_real<N>(Doubles{} + (i == j));
  }
}

// X becomes A^-1, which is not finite where A is singular. It uses A up, and n spare numbers.
template <class N>
void invert_in_lanes(N* X, N* A, N* spare, size_t n) {
  set_to_identity(X, n);
  factor_lu(A, spare, n, [&](size_t k, Mask rows) { swap_rows(X, k, rows, n, n); });
  substitute<N>(A, nullptr, /*upper=*/false, X, n, n);
  substitute(A, spare, /*upper=*/true, X, n, n);
}

// The same for a matrix that fits the registers, by Gauss and Jordan's elimination and with no
// branch. Swapping rows of A swaps columns of its inverse, so those are swapped back at the end.
template <size_t n>
MATRL_INLINE void invert_in_registers(Doubles* X, const Doubles* A) {
  Doubles M[n][n];
  Mask swapped[n][n];
  auto each = [](auto work) __attribute__((always_inline)) {
    MATRL_UNROLL
    for (size_t i = 0; i < n; ++i) work(i);
  };
  auto swap_where = [](Mask swaps, Doubles& a, Doubles& b) {
    const Doubles first = swaps ? b : a;
    b = swaps ? a : b, a = first;
  };
  each([&](size_t i) { each([&](size_t j) { M[i][j] = A[i * n + j]; }); });
  MATRL_UNROLL
  for (size_t k = 0; k < n; ++k) {
    MATRL_UNROLL
    for (size_t i = k + 1; i < n; ++i) {
      swapped[k][i] = magnitude(M[i][k]) > magnitude(M[k][k]);
      each([&](size_t j) { swap_where(swapped[k][i], M[k][j], M[i][j]); });
    }
    const Doubles inverse = 1 / M[k][k];
    each([&](size_t j) { M[k][j] = j == k ? inverse : M[k][j] * inverse; });
    each([&](size_t i) {
      const Doubles ratio = M[i][k];
      if (i == k) return;
      each([&](size_t j) { M[i][j] = (j == k ? Doubles{} : M[i][j]) - ratio * M[k][j]; });
    });
  }
  MATRL_UNROLL
  for (size_t k = n - 1; k < n; --k) {
    MATRL_UNROLL
    for (size_t j = n - 1; j > k; --j) {
      each([&](size_t i) { swap_where(swapped[k][j], M[i][k], M[i][j]); });
    }
  }
  each([&](size_t i) { each([&](size_t j) { X[i * n + j] = M[i][j]; }); });
}

}  // namespace matrl::MATRL_SET
