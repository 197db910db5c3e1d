// A function on eigenvalues, and its divided differences. These match `Scalar` in
// matrl_schedules/scalars.py.
#pragma once

#include "simd.h"

namespace matrl::MATRL_SET {

template <class Function>
MATRL_INLINE Doubles each_lane(Doubles x, Function function) {
  for (size_t lane = 0; lane < kLanes<double>; ++lane) x[lane] = function(x[lane]);
  return x;
}

MATRL_INLINE Doubles raised(Doubles x, double power) {
  const double size = std::abs(power);
  Doubles y = x;
  if (size == 0.5 || size == 0.25) {
    y = size == 0.5 ? square_root(x) : square_root(square_root(x));
  } else if (size != 1) {
    return each_lane(x, [=](double base) { return std::pow(base, power); });
  }
  return power < 0 ? 1 / y : y;
}

MATRL_INLINE Doubles value_at(Doubles x, Scalar f) {
  const Doubles zero = {};
  switch (f.kind) {
    case Scalar::kSign:
      return x > 0 ? zero + 1 : x < 0 ? zero - 1 : x;
    case Scalar::kExp:
      return each_lane(x, [](double at) { return std::exp(at); });
    case Scalar::kLog:
      return each_lane(x, [](double at) { return at == 0 ? 0 : std::log(at); });
    default:
      return x == 0 ? zero : raised(x, f.power);
  }
}

// Eigenvalues, one in each lane, with the function's values and derivatives there.
struct Points {
  Doubles at, value, derivative;

  // An infinite derivative at 0 is dropped.
  static Points of(Doubles at, Scalar f) {
    const Doubles value = value_at(at, f);
    if (f.kind == Scalar::kExp) return {at, value, value};
    const Doubles derivative = f.kind == Scalar::kLog ? 1 / at : f.power * value / at;
    return {at, value, at == 0 ? Doubles{} + (f.power == 1 ? 1.0 : 0.0) : derivative};
  }

  Points spread(size_t lane) const {
    return {at[lane] - Doubles{}, value[lane] - Doubles{}, derivative[lane] - Doubles{}};
  }
};

// (f(a) - f(b)) / (a - b). Where that would cancel, a series about the middle takes over.
MATRL_INLINE Doubles slope(const Points& a, const Points& b, Scalar f) {
  // At this gap, relative to the distance over which f bends, both forms are good to about 1e-12.
  constexpr double kNear = 3e-4;
  const bool is_exp = f.kind == Scalar::kExp;
  const Doubles gap = a.at - b.at, reach = is_exp ? Doubles{} + 2 : a.at + b.at;
  const Mask near = magnitude(gap) <= kNear / std::max(1.0, std::abs(f.power)) * magnitude(reach);
  if (!any(near)) return (a.value - b.value) / gap;
  const Doubles quotient = (near ? gap : a.value - b.value) / (near ? reach : gap);
  const Doubles share = gap == 0 ? gap : quotient;
  // The logarithm has the series of power 0.
  const double bend = is_exp ? 1 : (f.power - 1) * (f.power - 2);
  return near ? (a.derivative + b.derivative) * (0.5 - bend / 6 * share * share) : quotient;
}

}  // namespace matrl::MATRL_SET
