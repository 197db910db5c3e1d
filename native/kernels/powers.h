// A power function on eigenvalues, and its divided differences. These match `scalar` and
// `divided_difference` in matrl_schedules/functions.py.
#pragma once

#include "simd.h"

namespace matrl::MATRL_SET {

// Power 0 stands for the sign, and 0 stays 0 at any power.
MATRL_INLINE Doubles raised(Doubles x, double power) {
  const Doubles zero = {};
  const double size = std::abs(power);
  Doubles y = x;
  if (size == 0) {
    y = x > 0 ? zero + 1 : x < 0 ? zero - 1 : x;
  } else if (size == 0.5 || size == 0.25) {
    y = size == 0.5 ? square_root(x) : square_root(square_root(x));
  } else if (size != 1) {
    for (size_t lane = 0; lane < kLanes<double>; ++lane) y[lane] = std::pow(x[lane], size);
  }
  return x == 0 ? zero : power < 0 ? 1 / y : y;
}

// Eigenvalues, one in each lane, with the function's values and derivatives there.
struct Points {
  Doubles at, value, derivative;

  // An infinite derivative at 0 is dropped.
  static Points of(Doubles at, double power) {
    const Doubles value = raised(at, power);
    return {at, value, at == 0 ? Doubles{} + (power == 1 ? 1.0 : 0.0) : power * value / at};
  }

  Points spread(size_t lane) const {
    return {at[lane] - Doubles{}, value[lane] - Doubles{}, derivative[lane] - Doubles{}};
  }
};

// (f(a) - f(b)) / (a - b). Where that would cancel, a series about the middle takes over.
MATRL_INLINE Doubles slope(const Points& a, const Points& b, double power) {
  // At this gap, relative to a + b, both forms are good to about 1e-12.
  constexpr double kNear = 3e-4;
  const Doubles gap = a.at - b.at, sum = a.at + b.at;
  const Mask near = magnitude(gap) <= kNear * magnitude(sum);
  if (!any(near)) return (a.value - b.value) / gap;
  const Doubles quotient = (near ? gap : a.value - b.value) / (near ? sum : gap);
  const Doubles share = gap == 0 ? gap : quotient;
  const Doubles correction = 0.5 - (power - 1) * (power - 2) / 6 * share * share;
  return near ? (a.derivative + b.derivative) * correction : quotient;
}

}  // namespace matrl::MATRL_SET
