// An ordinary call from its input tests to its results, with no return to Python in between.
//
// Nothing is judged here. The limits come from matrl_fn/_direct/short.py, and whatever lies beyond
// them is handed back.
#pragma once

#include <cmath>
#include <optional>

#include "kernels.h"

namespace matrl {

// What every member must keep within.
struct Ordinary {
  SkewLimits skew;
  double least_norm, greatest_norm, greatest_spread;
};

// The exactly Hermitian matrices, which are A or else lie in `spare`. Nothing if A is awkward.
template <class Entry>
std::optional<Stack<const Entry>> admit(const DirectKernels<Entry>& kernels, Stack<const Entry> A,
                                        double damping, const Ordinary& limits, Stack<Entry> spare,
                                        size_t threads) {
  const Extremes found = kernels.extremes(A, damping, limits.skew, threads);
  if (found.greatest_skew_over_limit > 1 || found.greatest_spread > limits.greatest_spread ||
      !(found.least_norm > limits.least_norm && found.greatest_norm < limits.greatest_norm)) {
    return std::nullopt;
  }
  if (found.greatest_skew_over_limit == 0) return A;
  kernels.symmetrise(A, limits.skew.rounding, spare, threads);
  return spare.read_only();
}

// The least, over the members, of the lowest eigenvalue over the largest size. NaN if any failed.
inline double least_ratio(const double* values, size_t count, size_t n) {
  double least = 1;
  for (const double* row = values; row < values + count * n; row += n) {
    const double lowest = row[0], highest = row[n - 1];
    if (!std::isfinite(lowest) || !std::isfinite(highest)) return std::nan("");
    least = std::min(least, lowest == 0 ? 0 : lowest / std::max(-lowest, highest));
  }
  return least;
}

// See PlainRule in matrl_schedules/backends/native_direct.py.
struct PlainRule {
  double least_ratio, least_size;
  bool lifts, clamps, cuts;

  bool covers(const double* values, size_t count, size_t n, double ratio) const {
    if (!(ratio > least_ratio)) return false;
    for (const double* row = values; !cuts && least_size > 0 && row < values + count * n;
         row += n) {
      const double level = least_size * std::max(-row[0], row[n - 1]);
      if (std::any_of(row, row + n, [&](double x) { return std::abs(x) <= level; })) return false;
    }
    return true;
  }

  void apply(double* values, size_t count, size_t n, double damping) const {
    for (double* row = values; row < values + count * n; row += n) {
      const double depth = lifts ? std::min(row[0], 0.0) : 0;
      for (size_t k = 0; k < n; ++k) {
        row[k] = (clamps ? std::max(row[k] - depth, 0.0) : row[k] - depth) + damping;
      }
      if (!cuts) continue;
      const double level = least_size * std::max(-row[0], row[n - 1]);
      std::replace_if(row, row + n, [&](double x) { return std::abs(x) <= level; }, 0.0);
    }
  }
};

}  // namespace matrl
