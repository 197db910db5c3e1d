// A weighted sum of inverses of a shifted band matrix, in float64, with one shift in each lane.
//
// With B + shift I = L^T D L, the inverse X satisfies L X = D^-1 L^-T, whose right side is upper
// triangular. So X[i][j] = (1 / D[i] if i = j) - the sum over k of L[i][i - k] X[i - k][j], for
// j <= i (Takahashi, Fagan and Chen, 1973). Inside the band, that needs X's symmetry and runs row
// by row. Beyond it, each column goes on by itself, so the threads share out strips of columns.
#pragma once

#include "band_factor.h"
#include "matrix.h"

namespace matrl::MATRL_SET {

template <class T, class Number>
class SumOfInverses {
  static constexpr size_t W = kLanes<double>, kWidth = Band::kWidth, kLength = Band::kRowLength;
  // One or two rows of a tile's columns are summed in registers.
  static constexpr size_t kTile = kRegisters / 4, kRows = std::is_same_v<Number, Doubles> ? 2 : 1;
  // A strip's tiles take turns on a run of rows, so that L comes from memory once for them all.
  static constexpr size_t kStrip = 32, kRun = 32;

 public:
  // The sum starts afresh if it `is_first`, and is otherwise added to `out`. Its diagonal is added
  // to `diagonal` in any case.
  SumOfInverses(const Band& band, const Poles& poles, const Strided<T>& out, double* diagonal,
                bool is_first)
      : band_(band),
        poles_(poles),
        out_(out),
        diagonal_(diagonal),
        n_(band.rows),
        is_first_(is_first) {}

  void run(size_t threads) {
    const size_t groups = round_up(poles_.shifts.size(), W) / W, size = 2 * n_ * kLength;
    if (!groups) return;
    // Groups are factored side by side, as long as they take no more memory than the result.
    const size_t affordable = n_ * n_ * sizeof(T) / (size * sizeof(Number)) + 1;
    const size_t at_once = std::min({groups, threads, affordable});
    alone([&](Workspace& workspace) {
      const Scratch<Number> memory(workspace, at_once * size);
      prefer_large_pages(memory.data(), at_once * size * sizeof(Number));
      for (size_t first = 0; first < groups; first += at_once) {
        const size_t count = std::min(at_once, groups - first);
        share_items(count, static_cast<double>(size * kLength), threads,
                    [&](Workspace&, size_t begin, size_t end) {
                      for (size_t k = begin; k < end; ++k) {
                        invert_in_band(first + k, &memory[k * size]);
                      }
                    });
        // The groups are added in order, so that the sum does not depend on the threads.
        share_in_turn(round_up(n_, kStrip) / kStrip, threads, [&](Workspace& own, size_t strip) {
          for (size_t k = 0; k < count; ++k) {
            add_strip(own, first + k, &memory[k * size], strip * kStrip);
          }
        });
      }
    });
  }

 private:
  // Fills `memory` with L, and after it with X inside the band.
  void invert_in_band(size_t group, Number* memory) const {
    factor_band<Number>(
        band_, group_of(poles_.shifts, group), [&](size_t i) { return memory + i * kLength; },
        [](size_t, const Number*) {});
    for (size_t i = 0; i < n_; ++i) {
      const Number* const l = memory + i * kLength;
      Number* const x = memory + (n_ + i) * kLength;
      const size_t reach = std::min(i, kWidth);
      std::fill_n(x, kLength, Number{});
      // The triangle of X above this row, times the row of L. Each entry stands for two.
      for (size_t k = 1; k <= reach; ++k) {
        const Number *const above = x - k * kLength, weight = l[k];
        Number total = x[k];
        subtract_product(total, weight, above[0]);
        for (size_t j = k + 1; j <= reach; ++j) {
          subtract_product(x[j], weight, above[j - k]);
          subtract_product(total, l[j], above[j - k]);
        }
        x[k] = total;
      }
      Number total = l[0];
      for (size_t k = 1; k <= reach; ++k) subtract_product(total, l[k], x[k]);
      x[0] = total;
    }
  }

  void add_strip(Workspace& workspace, size_t group, const Number* memory, size_t start) const {
    const size_t span = (kWidth + kRun) * kTile;
    const size_t end = std::min(n_, start + kStrip);
    const bool is_first = is_first_ && group == 0;
    Complexes weights{group_of(poles_.real_weights, group),
                      group_of(poles_.imaginary_weights, group)};
    for (size_t lane = poles_.shifts.size() - group * W; lane < W; ++lane) {
      weights.real[lane] = weights.imaginary[lane] = 0;
    }
    // For each tile: the `kWidth` rows that the recurrence reads, and then room for a run.
    const Scratch<Number> windows(workspace, kStrip / kTile * span);
    for (size_t column = start; column < end; column += kTile) {
      Number* const window = &windows[(column - start) / kTile * span];
      read_window(memory + n_ * kLength, column, window);
      for (size_t i = column; i < std::min(n_, column + kTile); ++i) {
        const Number* const row = window + (i + kWidth - kTile - column) * kTile;
        for (size_t j = column; j <= i; ++j) {
          const double sum = sum_of_lanes<double>(real_part_of_product(weights, row[j - column]));
          T& entry = out_.data[i * out_.row_step + j];
          entry = static_cast<T>(is_first ? sum : entry + sum);
          if (j == i) diagonal_[i] += sum;
        }
      }
    }
    for (size_t done = kTile; start + done < n_; done += kRun) {
      bool has_faded = !is_first;
      for (size_t column = start; column + done < n_ && column < end; column += kTile) {
        Number* const window = &windows[(column - start) / kTile * span];
        add_run(memory, column + done, column, window, weights, is_first);
        std::copy_n(window + kRun * kTile, kWidth * kTile, window);
        has_faded = has_faded && is_negligible(window);
      }
      if (has_faded) return;
    }
  }

  // An inverse X fades away from its diagonal, the faster the larger its shift. Beyond the window,
  // its entries are at most |X| |B| |window|, and |B| < 1.
  static bool is_negligible(const Number* window) {
    constexpr double kLimit = 1e-3 * std::numeric_limits<T>::epsilon();
    Doubles squares = {};
    for (size_t at = 0; at < kWidth * kTile; ++at) squares += squared_size(window[at]);
    return !any(squares > kLimit * kLimit);
  }

  // The rows of a tile's columns that end with its last column, all of which are in the band.
  void read_window(const Number* inverse, size_t column, Number* window) const {
    for (size_t row = 0; row < kWidth; ++row) {
      // Above the first row this wraps round, and so is out of range too.
      const size_t i = column + kTile + row - kWidth;
      for (size_t j = column; j < column + kTile; ++j) {
        const size_t later = std::max(i, j), earlier = std::min(i, j);
        *window++ = later < n_ ? inverse[later * kLength + later - earlier] : Number{};
      }
    }
  }

  void add_run(const Number* factor, size_t top, size_t column, Number* window,
               const Complexes& weights, bool is_first) const {
    const size_t end = std::min(n_, top + kRun), step = out_.row_step;
    T* const corner = out_.data + column;
    for (size_t i = top; i < end; i += kRows, window += kRows * kTile) {
      // A row beyond the last reads on into X's part of the memory, and is not used.
      const Number* const l = factor + i * kLength;
      Number totals[kRows][kTile] = {};
      MATRL_UNROLL
      for (size_t row = 0; row < kWidth; ++row) {
        MATRL_UNROLL
        for (size_t j = 0; j < kTile; ++j) {
          const Number above = window[row * kTile + j];
          MATRL_UNROLL
          for (size_t r = 0; r < kRows; ++r) {
            if (r > row) continue;
            subtract_product(totals[r][j], l[r * kLength + kWidth + r - row], above);
          }
        }
      }
      MATRL_UNROLL
      for (size_t r = 0; r < kRows; ++r) {
        MATRL_UNROLL
        for (size_t j = 0; j < kTile; ++j) {
          if (r) subtract_product(totals[r][j], l[r * kLength + 1], totals[0][j]);
          window[(kWidth + r) * kTile + j] = totals[r][j];
        }
        if (i + r >= end) break;
        // The same columns' next run, which would otherwise be waited for.
        __builtin_prefetch(corner + std::min(n_ - 1, i + r + kRun) * step, 1, 2);
        add_row(totals[r], weights, is_first, corner + (i + r) * step);
      }
    }
  }

  static MATRL_INLINE void add_row(const Number* row, const Complexes& weights, bool is_first,
                                   T* target) {
    MATRL_UNROLL
    for (size_t first = 0; first < kTile; first += W) {
      Square<double> terms;
      MATRL_UNROLL
      for (size_t j = 0; j < W; ++j) terms.rows[j] = real_part_of_product(weights, row[first + j]);
      const Doubles sums = terms.sum_of_each_row();
      store<double>(target + first, is_first ? sums : sums + load<double>(target + first));
    }
  }

  const Band& band_;
  const Poles& poles_;
  const Strided<T>& out_;
  double* const diagonal_;
  const size_t n_;
  const bool is_first_;
};

template <class T>
void sum_inverses(const Band& band, const PartialFractions& terms, const Strided<T>& out,
                  size_t threads) {
  // The diagonal is summed apart in float64, since its terms cancel against the constant.
  std::vector<double> diagonal(band.rows, terms.constant);
  SumOfInverses<T, Doubles>(band, terms.real, out, diagonal.data(), /*is_first=*/true).run(threads);
  SumOfInverses<T, Complexes>(band, terms.imaginary, out, diagonal.data(),
                              terms.real.shifts.empty())
      .run(threads);
  for (size_t i = 0; i < band.rows; ++i)
    out.data[i * out.row_step + i] = static_cast<T>(diagonal[i]);
}

}  // namespace matrl::MATRL_SET
