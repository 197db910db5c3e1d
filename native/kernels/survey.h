// The input tests: one pass over a caller's matrix for its norm, skew part and trace.
#pragma once

#include <algorithm>

#include "kernels.h"
#include "simd.h"

namespace matrl::MATRL_SET {

// Between these norms, no square that a check forms overflows or underflows in float32.
constexpr double kSmallestNorm = 0x1p-30, kLargestNorm = 0x1p30;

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

// Surveys unit * A. The norm is not finite if an entry is not, or if the squares overflow.
// The skew part and the trace are found only if the matrix should be `symmetric`. The least
// diagonal size is found only if there is a skew part.
template <class T>
MATRL_INLINE Survey survey(const T* A, size_t rows, size_t columns, bool symmetric, T unit = 1) {
  Survey found{std::sqrt(sum_of_squares(A, rows * columns, unit)), 0, 0, 0};
  if (!symmetric) return found;
  const double squares = asymmetry(A, rows, unit);
  if (squares != 0) {
    found.skew = std::sqrt(squares) / 2;
    found.least_diagonal = kInfinity;
    for (size_t i = 0; i < rows; ++i) {
      const double size = std::abs(A[i * columns + i] * unit);
      found.least_diagonal = std::min(found.least_diagonal, size);
    }
  }
  for (size_t i = 0; i < rows; ++i) found.trace += A[i * columns + i] * unit;
  return found;
}

// The same for a complex matrix that should be Hermitian, but without the trace.
template <class T>
Survey survey(const std::complex<T>* A, size_t n, size_t, bool) {
  const T* parts = reinterpret_cast<const T*>(A);
  Survey found{std::sqrt(sum_of_squares<T>(parts, 2 * n * n, 1)), 0, 0, kInfinity};
  for (size_t i = 0; i < n; ++i) {
    for (size_t j = 0; j <= i; ++j) {
      const std::complex<double> difference = A[i * n + j] - std::conj(A[j * n + i]);
      const double real = difference.real(), imaginary = difference.imag();
      found.skew += (i == j ? 1 : 2) * (real * real + imaginary * imaginary);
    }
    found.least_diagonal = std::min<double>(found.least_diagonal, std::abs(A[i * n + i].real()));
  }
  found.skew = std::sqrt(found.skew) / 2;
  return found;
}

inline double larger_or_infinite(double x, double y) {
  return std::isnan(y) ? kInfinity : std::max(x, y);
}

constexpr Extremes kNoExtremes{kInfinity, 0, 0, 1};

inline Extremes merged(const Extremes& a, const Extremes& b) {
  constexpr auto larger = larger_or_infinite;
  return {std::min(a.least_norm, b.least_norm), larger(a.greatest_norm, b.greatest_norm),
          larger(a.greatest_skew_over_limit, b.greatest_skew_over_limit),
          larger(a.greatest_spread, b.greatest_spread)};
}

template <class Entry>
MATRL_INLINE double spread(const Entry* A, size_t n, double damping) {
  using T = RealOf<Entry>;
  T least = std::numeric_limits<T>::infinity(), most = 0;
  for (size_t i = 0; i < n; ++i) {
    const T size = std::abs(std::real(A[i * n + i]));
    least = std::min(least, size > 0 ? size : least);
    most = std::max(most, size);
  }
  return (most + damping) / (least + damping);
}

template <class T>
Extremes extremes_of(const Stack<const T>& A, double damping, const SkewLimits& limits,
                     size_t begin, size_t end) {
  Extremes found = kNoExtremes;
  for (size_t member = begin; member < end; ++member) {
    const Survey own = survey(A[member], A.rows, A.columns, /*symmetric=*/true);
    const double skew = own.skew == 0 ? 0 : own.skew / limits.for_matrix(own);
    found = merged(found, {own.norm, own.norm, skew, spread(A[member], A.rows, damping)});
  }
  return found;
}

// The lower triangle has this weight, 1 or 1/2, and the upper one the rest.
template <class T>
void symmetric_part(const T* A, size_t n, T weight, T* out) {
  constexpr size_t W = kLanes<T>;
  if (n < W) {
    for (size_t i = 0; i < n; ++i) {
      for (size_t j = 0; j <= i; ++j) {
        out[i * n + j] = out[j * n + i] = weight * A[i * n + j] + (1 - weight) * A[j * n + i];
      }
    }
    return;
  }
  Vector<T> lane = {};
  for (size_t k = 0; k < W; ++k) lane[k] = static_cast<T>(k);
  for (size_t row = 0; row < n; row += W) {
    for (size_t column = 0; column < n; column += W) {
      // The last squares overlap the ones before.
      const size_t i = std::min(row, n - W), j = std::min(column, n - W);
      Square<T> image(A + j * n + i, n);
      image.transpose();
      MATRL_UNROLL
      for (size_t k = 0; k < W; ++k) {
        const Vector<T> own = load<T>(A + (i + k) * n + j);
        const auto below = lane + static_cast<T>(j) <= static_cast<T>(i + k);
        const Vector<T> lower = below ? own : image.rows[k], upper = below ? image.rows[k] : own;
        store<T>(out + (i + k) * n + j, weight * lower + (1 - weight) * upper);
      }
    }
  }
}

template <class T>
void symmetric_part(const std::complex<T>* A, size_t n, T weight, std::complex<T>* out) {
  for (size_t i = 0; i < n; ++i) {
    for (size_t j = 0; j < i; ++j) {
      out[i * n + j] = weight * A[i * n + j] + (1 - weight) * std::conj(A[j * n + i]);
      out[j * n + i] = std::conj(out[i * n + j]);
    }
    out[i * n + i] = A[i * n + i].real();
  }
}

}  // namespace matrl::MATRL_SET
