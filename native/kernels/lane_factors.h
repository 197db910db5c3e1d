// Products, factors and substitutions, with one matrix in each lane. Matrices are in row order.
#pragma once

#include "numbers.h"

namespace matrl::MATRL_SET {

MATRL_INLINE void accumulate(Doubles& total, Doubles a, Doubles b) { total += a * b; }
MATRL_INLINE void accumulate(Complexes& total, const Complexes& a, const Complexes& b) {
  total.real = total.real + a.real * b.real - a.imaginary * b.imaginary;
  total.imaginary = total.imaginary + a.real * b.imaginary + a.imaginary * b.real;
}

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
void substitute(const N* T, const N* inverses, bool upper, N* X, size_t n, size_t columns) {
  for (size_t done = 0; done < n; ++done) {
    const size_t i = upper ? n - 1 - done : done, first = upper ? i + 1 : 0;
    subtract_lines<N>({X + i * columns}, columns, {T + i * n + first},
                      {X + first * columns, columns}, done,
                      inverses ? inverses[i] : from_real<N>(Doubles{} + 1));
  }
}

// Crout's form of P A = L U, in place. The rows of X, which has some columns, are swapped too.
// `inverses` gets those of U's diagonal, and on_pivot(k, rows) is told each lane's choice.
template <class N, class OnPivot>
void factor_lu(N* A, N* inverses, N* X, size_t n, size_t columns, OnPivot on_pivot) {
  const N one = from_real<N>(Doubles{} + 1);
  auto swap_where = [](Mask swaps, N* first, N* second, size_t length) {
    for (size_t j = 0; j < length; ++j) {
      const N a = first[j], b = second[j];
      first[j] = choose(swaps, b, a), second[j] = choose(swaps, a, b);
    }
  };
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
    for (size_t i = k + 1; i < n; ++i) {
      const Mask swaps = chosen == static_cast<int64_t>(i);
      if (!any(swaps)) continue;
      swap_where(swaps, A + k * n, A + i * n, n);
      swap_where(swaps, X + k * columns, X + i * columns, columns);
    }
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
  factor_lu(A, spare, X, n, n, [](size_t, Mask) {});
  substitute<N>(A, nullptr, /*upper=*/false, X, n, n);
  substitute(A, spare, /*upper=*/true, X, n, n);
}

}  // namespace matrl::MATRL_SET
