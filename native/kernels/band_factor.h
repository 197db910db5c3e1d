// Factors a shifted symmetric band matrix, with one shift in each vector lane.
//
// The factorisation is B + shift I = L^T D L, with L unit lower triangular, and without pivoting.
// That is stable where the shifted matrix is positive definite. With an imaginary shift the pivots
// are never zero, but may be as small as the shift.
#pragma once

#include <algorithm>

#include "kernels.h"
#include "numbers.h"
#include "workspace.h"

namespace matrl::MATRL_SET {

// The operations that let one routine serve real and complex shifts.
MATRL_INLINE void subtract_product(Doubles& total, Doubles a, Doubles b) { total -= a * b; }
MATRL_INLINE void subtract_product(Complexes& total, const Complexes& a, const Complexes& b) {
  total.real = total.real - a.real * b.real + a.imaginary * b.imaginary;
  total.imaginary = total.imaginary - a.real * b.imaginary - a.imaginary * b.real;
}

MATRL_INLINE Doubles real_part_of_product(const Complexes& a, Doubles x) { return a.real * x; }
MATRL_INLINE Doubles real_part_of_product(const Complexes& a, const Complexes& x) {
  return a.real * x.real - a.imaginary * x.imaginary;
}

// A real shift is added to the real part, and a complex one is the imaginary part.
MATRL_INLINE void add_shift(Doubles& entry, Doubles shift) { entry += shift; }
MATRL_INLINE void add_shift(Complexes& entry, Doubles shift) { entry.imaginary = shift; }

// One group of values, a lane each. The lanes beyond the last value repeat it.
inline Doubles group_of(const std::vector<double>& values, size_t group) {
  Doubles lanes = {};
  for (size_t lane = 0; lane < kLanes<double>; ++lane) {
    lanes[lane] = values[std::min(group * kLanes<double> + lane, values.size() - 1)];
  }
  return lanes;
}

// Eliminates from the last row up, and calls on_row(i, row) when row i is done. Then row[0] is
// 1 / D[i] and row[k] is L[i][i - k]. `row_at(i)` gives room for that row, and may reuse the room
// of row i + width + 1.
template <class Number, class RowAt, class OnRow>
MATRL_INLINE void factor_band(const Band& band, Doubles shifts, RowAt row_at, OnRow on_row) {
  constexpr size_t width = Band::kWidth;
  auto read = [&](size_t i) {
    Number* const row = row_at(i);
    for (size_t k = 0; k <= width; ++k)
      row[k] = from_real<Number>(band.data[Band::place(i, k)] - Doubles{});
    add_shift(row[0], shifts);
  };
  for (size_t i = band.rows - std::min(band.rows, width); i < band.rows; ++i) read(i);
  for (size_t i = band.rows; i-- > 0;) {
    if (i >= width) read(i - width);
    Number* const row = row_at(i);
    const Number inverse = row[0] = reciprocal(row[0]);
    for (size_t k = 1; k <= std::min(i, width); ++k) {
      const Number multiplier = row[k] * inverse;
      Number* const above = row_at(i - k);
      for (size_t j = k; j <= width; ++j) subtract_product(above[j - k], multiplier, row[j]);
      row[k] = multiplier;
    }
    on_row(i, row);
  }
}

// For each point, how many eigenvalues are not above it. By Sylvester's law of inertia, that is the
// number of pivots that are not positive.
inline std::vector<size_t> count_eigenvalues(const Band& band, const std::vector<double>& points,
                                             size_t threads) {
  constexpr size_t W = kLanes<double>;
  constexpr size_t length = Band::kRowLength, slots = 2 * Band::kWidth;
  std::vector<size_t> counts(round_up(points.size(), W));
  share_items(
      counts.size() / W, static_cast<double>(band.rows * length * length), threads,
      [&](Workspace& workspace, size_t begin, size_t end) {
        const Scratch<Doubles> ring(workspace, slots * length);
        for (size_t group = begin; group < end; ++group) {
          Mask positive = {};
          factor_band<Doubles>(
              band, -group_of(points, group), [&](size_t i) { return &ring[i % slots * length]; },
              [&](size_t, const Doubles* row) { positive -= (row[0] > 0) & (row[0] < kInfinity); });
          for (size_t lane = 0; lane < W; ++lane) {
            counts[group * W + lane] = band.rows - static_cast<size_t>(positive[lane]);
          }
        }
      });
  counts.resize(points.size());
  return counts;
}

}  // namespace matrl::MATRL_SET
