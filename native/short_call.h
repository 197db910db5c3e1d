// An ordinary call from its input tests to its results, with no return to Python in between.
//
// Nothing is judged here. The limits come from matrl_fn/_methods/, and the members that lie beyond
// them are declined.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "kernels.h"

namespace matrl {

using Places = std::vector<size_t>;

// A declined member is computed twice. So where many are, the whole batch is declined.
inline bool are_few(const Places& declined, size_t count) { return 8 * declined.size() <= count; }

// What every member must keep within.
struct Ordinary {
  SkewLimits skew;
  double least_norm, greatest_norm, greatest_spread;

  bool admits(const Extremes& found) const {
    return found.greatest_skew_over_limit <= 1 && found.greatest_spread <= greatest_spread &&
           found.least_norm > least_norm && found.greatest_norm < greatest_norm;
  }
};

// The exactly Hermitian matrices, which are A or else lie in `spare`. An awkward member is added to
// `declined`, and replaced by the identity. Nothing if there are many.
template <class Entry>
std::optional<Stack<const Entry>> admit(const DirectKernels<Entry>& kernels, Stack<const Entry> A,
                                        double damping, const Ordinary& limits, Stack<Entry> spare,
                                        Places& declined, size_t threads) {
  constexpr size_t kTestedTogether = 64;
  const size_t n = A.rows;
  const Extremes found = kernels.extremes(A, damping, limits.skew, threads);
  bool has_skew = false;
  auto admits = [&](size_t first, size_t count) {
    const Extremes own = count == A.count
                             ? found
                             : kernels.extremes({A[first], count, n, n}, damping, limits.skew, 1);
    has_skew |= limits.admits(own) && own.greatest_skew_over_limit > 0;
    return limits.admits(own);
  };
  if (admits(0, A.count)) {
    if (!has_skew) return A;
  } else {
    for (size_t first = 0; first < A.count; first += kTestedTogether) {
      const size_t end = std::min(first + kTestedTogether, A.count);
      if (admits(first, end - first)) continue;
      for (size_t member = first; member < end; ++member) {
        if (!admits(member, 1)) declined.push_back(member);
        if (!are_few(declined, A.count)) return std::nullopt;
      }
    }
  }
  if (has_skew) {
    kernels.symmetrise(A, limits.skew.rounding, spare, threads);
  } else {
    std::copy_n(A.data, A.count * n * n, spare.data);
  }
  for (const size_t member : declined) {
    std::fill_n(spare[member], n * n, Entry(0));
    for (size_t i = 0; i < n; ++i) spare[member][i * n + i] = Entry(1);
  }
  return spare.read_only();
}

// In order, and each member once.
inline Places sorted(Places members) {
  std::sort(members.begin(), members.end());
  members.erase(std::unique(members.begin(), members.end()), members.end());
  return members;
}

// The least min(w) / max|w| of any member, for its eigenvalues w. NaN if any failed.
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
