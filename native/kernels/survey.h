// The input tests: one pass over a caller's matrix for its norm, skew part and trace.
#pragma once

#include <algorithm>

#include "kernels.h"
#include "simd.h"

namespace matrl::MATRL_SET {

template <class T>
MATRL_INLINE double sum_of_squares(const T* data, size_t count, T unit) {
  constexpr size_t W = kLanes<T>;
  // Short runs are summed in T, and their sums in double, which keeps the rounding small.
  constexpr size_t kRun = 64 * W;
  double total = 0;
  size_t at = 0;
  while (at + 2 * W <= count) {
    Vector<T> even = {}, odd = {};
    for (const size_t end = std::min(count, at + kRun); at + 2 * W <= end; at += 2 * W) {
      const Vector<T> first = load<T>(data + at) * unit, second = load<T>(data + at + W) * unit;
      even += first * first;
      odd += second * second;
    }
    total += sum_of_lanes<T>(even + odd);
  }
  for (; at < count; ++at) {
    const double value = data[at] * unit;
    total += value * value;
  }
  return total;
}

// The squared norm of A - A^T.
template <class T>
MATRL_INLINE double asymmetry(const T* A, size_t n, T unit) {
  constexpr size_t W = kLanes<T>;
  const size_t whole = n / W * W;
  double total = 0;
  for (size_t i = 0; i < whole; i += W) {
    Vector<T> sum = {};
    for (size_t j = 0; j <= i; j += W) {
      Square<T> image(A + j * n + i, n);
      image.transpose();
      Vector<T> squares = {};
      MATRL_UNROLL
      for (size_t k = 0; k < W; ++k) {
        const Vector<T> difference = (load<T>(A + (i + k) * n + j) - image.rows[k]) * unit;
        squares += difference * difference;
      }
      sum += j == i ? squares : 2 * squares;
    }
    total += sum_of_lanes<T>(sum);
  }
  for (size_t i = whole; i < n; ++i) {
    for (size_t j = 0; j < i; ++j) {
      if (A[i * n + j] == A[j * n + i]) continue;
      const double difference = (A[i * n + j] - A[j * n + i]) * unit;
      total += 2 * difference * difference;
    }
  }
  return total;
}

// Of unit * A. The norm is not finite if an entry is not, or if the squares overflow.
// The skew part and the trace are left at zero unless the matrix should be `symmetric`.
template <class T>
MATRL_INLINE Survey survey(const T* A, size_t rows, size_t columns, bool symmetric, T unit = 1) {
  Survey found{std::sqrt(sum_of_squares(A, rows * columns, unit)), 0, 0};
  if (!symmetric) return found;
  const double squares = asymmetry(A, rows, unit);
  if (squares != 0) found.skew = std::sqrt(squares) / 2;
  for (size_t i = 0; i < rows; ++i) found.trace += A[i * columns + i] * unit;
  return found;
}

constexpr Extremes kNoExtremes{kInfinity, 0, 0};

inline Extremes merged(const Extremes& a, const Extremes& b) {
  auto larger = [](double x, double y) { return std::isnan(y) ? kInfinity : std::max(x, y); };
  return {std::min(a.least_norm, b.least_norm), larger(a.greatest_norm, b.greatest_norm),
          larger(a.greatest_relative_skew, b.greatest_relative_skew)};
}

template <class T>
Extremes extremes_of(const Stack<const T>& A, size_t begin, size_t end) {
  Extremes found = kNoExtremes;
  for (size_t member = begin; member < end; ++member) {
    const Survey own = survey(A[member], A.rows, A.columns, /*symmetric=*/true);
    found = merged(found, {own.norm, own.norm, own.skew == 0 ? 0 : own.skew / own.norm});
  }
  return found;
}

template <class T>
void symmetric_part(const T* A, size_t n, T* out) {
  constexpr size_t W = kLanes<T>;
  if (n < W) {
    for (size_t i = 0; i < n; ++i) {
      for (size_t j = 0; j < n; ++j) out[i * n + j] = (A[i * n + j] + A[j * n + i]) / 2;
    }
    return;
  }
  for (size_t row = 0; row < n; row += W) {
    for (size_t column = 0; column < n; column += W) {
      // The last squares overlap the ones before.
      const size_t i = std::min(row, n - W), j = std::min(column, n - W);
      Square<T> image(A + j * n + i, n);
      image.transpose();
      MATRL_UNROLL
      for (size_t k = 0; k < W; ++k) {
        store<T>(out + (i + k) * n + j, (load<T>(A + (i + k) * n + j) + image.rows[k]) / 2);
      }
    }
  }
}

}  // namespace matrl::MATRL_SET
