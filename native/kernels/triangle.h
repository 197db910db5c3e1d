// What both eigh kernels share: a packed triangle, scaling, and the tests of convergence.
#pragma once

#include "simd.h"

namespace matrl::MATRL_SET {

// Squares below this count as zero. The matrices are scaled to a largest entry near 1.
constexpr double kVanishing = 1e-280;
constexpr double kUnitRoundoff = 0x1p-53;
// The QR iteration gives up after this many sweeps for each eigenvalue, as LAPACK's does.
constexpr size_t kMostSweepsEach = 30;

// The upper triangle of a matrix, row after row.
template <class Entry>
struct Triangle {
  Entry* data;
  size_t n;

  static size_t size(size_t n) { return n * (n + 1) / 2; }
  // To be indexed by the column, from the diagonal on.
  Entry* operator[](size_t row) const { return data + row * (2 * n - row - 1) / 2; }
};

// The exponent's bits alone make a power of two, to scale by. An infinity and a NaN give infinity.
MATRL_INLINE Mask larger_exponent(Mask largest, Doubles entry) {
  const Mask exponent = (Mask)entry & (Mask)(Doubles{} + kInfinity);
  return exponent > largest ? exponent : largest;
}

// The inverse of a larger scale would be denormal, which the processor may be set to read as zero.
constexpr double kLargestScale = 1 / std::numeric_limits<double>::min();

MATRL_INLINE Mask least_exponent() {
  return (Mask)(Doubles{} + std::numeric_limits<double>::min());
}

// LAPACK's test of a subdiagonal entry, which keeps the small eigenvalues of a graded matrix. NaN
// fails it.
template <class Real>
MATRL_INLINE auto matters(Real off_diagonal, Real above, Real below) {
  constexpr double kSquared = kUnitRoundoff * kUnitRoundoff;
  return off_diagonal * off_diagonal > kSquared * magnitude(above * below) + kSquared * kSquared;
}

// For the last subdiagonal entry, with eigenvectors in T. Dropping a little more of that one turns
// them by less than float32 holds, and moves the eigenvalues by no more than float64's rounding.
template <class T, class Real>
MATRL_INLINE auto last_matters(Real off_diagonal, Real above, Real below) {
  constexpr double kShare = std::is_same_v<T, float> ? kUnitRoundoff : 0;
  return matters(off_diagonal, above, below) &
         (off_diagonal * off_diagonal > kShare * below * below);
}

// Wilkinson's shift: the eigenvalue of the last 2 x 2 block that is nearer to its last entry.
template <class Real>
MATRL_INLINE Real wilkinson(Real off_diagonal, Real above, Real below) {
  const Real half_gap = (above - below) / 2, square = off_diagonal * off_diagonal;
  return below -
         square / (half_gap + with_sign_of(square_root(half_gap * half_gap + square), half_gap));
}

}  // namespace matrl::MATRL_SET
