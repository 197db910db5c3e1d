// A function on eigenvalues, and its divided differences. These match `Scalar` in
// matrl_schedules/scalars.py.
#pragma once

#include "kernels.h"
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

  // `gather` picks the lanes from an array with an entry for each eigenvalue.
  template <class Entry, class Gather>
  static MATRL_INLINE Points of(const Eigensystem<Entry>& system, Gather gather) {
    // The operators pass eigenvalues on in the matrices' precision. Rounding them here gives every
    // caller the same bits.
    using Rounded = Vector<RealOf<Entry>, kLanes<double>>;
    const Rounded rounded = __builtin_convertvector(gather(system.values), Rounded);
    return at_values(__builtin_convertvector(rounded, Doubles), system.function);
  }

  // An infinite derivative at 0 is dropped.
  static Points at_values(Doubles at, Scalar f) {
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

// The same for a function that is known only by a table. See `Table` in scalars.py.
struct TablePoints {
  Doubles at, value, derivative, rounding, most_rounding, curvature;

  template <class Entry, class Gather>
  static MATRL_INLINE TablePoints of(const Eigensystem<Entry>& system, Gather gather) {
    auto column = [&](size_t index) {
      return gather(system.table + index * system.rows.count * system.rows.rows);
    };
    return {gather(system.values), column(0), column(1), column(2), column(3), column(4)};
  }

  TablePoints spread(size_t lane) const {
    auto all = [&](Doubles x) { return x[lane] - Doubles{}; };
    return {all(at),       all(value),         all(derivative),
            all(rounding), all(most_rounding), all(curvature)};
  }
};

MATRL_INLINE Doubles slope(const TablePoints& a, const TablePoints& b, Scalar f) {
  const Doubles gap = a.at - b.at, rise = a.value - b.value;
  const Doubles mean = (a.derivative + b.derivative) / 2 - gap * (a.curvature - b.curvature) / 12;
  const Mask agree = magnitude(a.derivative - b.derivative) <= f.power * magnitude(mean);
  const Doubles rounding = agree ? a.most_rounding : a.rounding + b.rounding;
  return ((gap == 0) | (magnitude(rise - mean * gap) <= rounding)) ? mean : rise / gap;
}

// Calls `work` with an empty value of the kind of points that the system has.
template <class Entry, class Work>
MATRL_INLINE void with_points(const Eigensystem<Entry>& system, Work work) {
  system.table ? work(TablePoints{}) : work(Points{});
}

}  // namespace matrl::MATRL_SET
