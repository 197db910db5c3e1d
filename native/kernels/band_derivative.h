// The sum of weight (B + shift I)^-1 E (B + shift I)^-1, for a band B and a symmetric E. Up to its
// sign, that is the derivative of the sum in band_inverses.h along E.
//
// For each pole, Y = (B + shift I)^-1 E, and then the same solve is made on Y^T. A solve takes a
// panel of columns at a time, which stays in cache. The factors are found in float64 and then
// rounded, so a solve errs by eps sqrt(condition), where rounding B itself costs eps condition.
#pragma once

#include "band_factor.h"
#include "packing.h"
#include "products.h"

namespace matrl::MATRL_SET {

template <class T>
class BandDerivative {
  static constexpr size_t W = kLanes<T>, B = Band::kWidth, kPoles = kLanes<double>;
  // A panel's width. Two tiles side by side let one be summed while the other is stored.
  static constexpr size_t P = 2 * kTileVectors * W;
  // A tile of rows is a combination of itself and of the B rows that were solved before it.
  static constexpr size_t kDepth = B + kTileRows;

 public:
  // The sum overwrites E.
  BandDerivative(Workspace& workspace, const Band& band, const Poles& poles, const Strided<T>& E)
      : team_(workspace.team),
        band_(band),
        poles_(poles),
        E_(E, 0),
        rows_(round_up(band.rows, P)),
        panels_(rows_ / P),
        factor_(workspace, (rows_ + B) * Band::kRowLength),
        multipliers_(workspace, kPoles * 2 * rows_ * kDepth),
        solved_(workspace, (panels_ + team_.size) * (rows_ + 2 * B) * P),
        sums_(workspace, panels_ * (panels_ + 1) / 2 * P * P) {}

  void run() const {
    if (team_.rank == 0) prefer_large_pages(solved_.data(), panels_ * rows_ * P * sizeof(T));
    T* const spare = panel(panels_ + team_.rank);
    clear_margins(spare);
    for_own_panels([&](size_t p) {
      clear_margins(panel(p));
      std::fill_n(sum(p), (p + 1) * P * P, T{0});
    });
    for (size_t pole = 0; pole < poles_.shifts.size(); ++pole) {
      if (pole % kPoles == 0 && team_.rank == 0) factor(pole / kPoles);
      team_.wait();
      for_own_panels([&](size_t p) {
        read_transposed(panel(p),
                        [&](size_t j, size_t i) { return E_.stored_square(p * P + j, i); });
        solve(pole, panel(p), rows_);
      });
      team_.wait();
      const T sign = poles_.real_weights[pole] < 0 ? -1 : 1;
      for_own_panels([&](size_t p) {
        read_transposed(spare, [&](size_t j, size_t i) {
          return Square<T>(panel(i / P) + (p * P + j) * P + i % P, P);
        });
        // The rows below the diagonal follow from symmetry.
        solve(pole, spare, (p + 1) * P);
        T* const total = sum(p);
        for (size_t at = 0; at < (p + 1) * P * P; at += W) {
          store<T>(total + at, load<T>(total + at) + sign * load<T>(spare + at));
        }
      });
      team_.wait();
    }
    for_own_panels([&](size_t p) { write(p); });
  }

 private:
  T* panel(size_t p) const { return &solved_[(p * (rows_ + 2 * B) + B) * P]; }
  T* sum(size_t p) const { return &sums_[p * (p + 1) / 2 * P * P]; }
  T* multipliers(size_t pole, bool upwards) const {
    return &multipliers_[(pole % kPoles * 2 + upwards) * rows_ * kDepth];
  }

  template <class Work>
  MATRL_INLINE void for_own_panels(Work work) const {
    for (size_t p = team_.rank; p < panels_; p += team_.size) work(p);
  }

  // A substitution begins with these rows.
  void clear_margins(T* entries) const {
    std::fill_n(entries - B * P, B * P, T{0});
    std::fill_n(entries + rows_ * P, B * P, T{0});
  }

  template <class SquareAt>
  MATRL_INLINE void read_transposed(T* target, SquareAt square_at) const {
    for (size_t j = 0; j < P; j += W) {
      for (size_t i = 0; i < rows_; i += W)
        square_at(j, i).transpose().write(target + i * P + j, P);
    }
  }

  // B + shift I = L^T D L, for a group of poles. Each solve also applies sqrt|weight|.
  void factor(size_t group) const {
    auto row = [&](size_t i) { return &factor_[i * Band::kRowLength]; };
    std::fill(row(band_.rows), row(rows_ + B), Doubles{});
    factor_band<Doubles>(band_, group_of(poles_.shifts, group), row, [](size_t, const Doubles*) {});
    const Doubles scale = square_root(magnitude(group_of(poles_.real_weights, group)));
    set_multipliers(/*upwards=*/true, [&](size_t i, size_t k) {
      return k ? row(rows_ - 1 - i + k)[k] : Doubles{} + 1;
    });
    set_multipliers(/*upwards=*/false,
                    [&](size_t i, size_t k) { return k ? row(i)[k] : row(i)[0] * scale; });
  }

  // For x[i] = entry(i, 0) b[i] - the sum over k of entry(i, k) x[i - k]. The rows of a tile are
  // substituted into each other here, so that none of them waits for another.
  template <class Entry>
  void set_multipliers(bool upwards, Entry entry) const {
    for (size_t top = 0; top < rows_; top += kTileRows) {
      Doubles tile[kTileRows][kDepth] = {};
      for (size_t r = 0; r < kTileRows; ++r) {
        tile[r][B + r] = entry(top + r, 0);
        for (size_t k = r + 1; k <= B; ++k) tile[r][B + r - k] = -entry(top + r, k);
        for (size_t k = 1; k <= r; ++k) {
          subtract_multiple(tile[r], entry(top + r, k), tile[r - k], kDepth);
        }
      }
      for (size_t pole = 0; pole < kPoles; ++pole) {
        T* target = multipliers(pole, upwards) + top * kDepth;
        for (size_t k = 0; k < kDepth; ++k) {
          for (size_t r = 0; r < kTileRows; ++r) *target++ = static_cast<T>(tile[r][k][pole]);
        }
      }
    }
  }

  // In place. Only the first `wanted` rows are finished.
  void solve(size_t pole, T* entries, size_t wanted) const {
    constexpr ptrdiff_t kStep = P;
    substitute<-kStep>(multipliers(pole, /*upwards=*/true), entries + (rows_ - 1) * P, rows_);
    substitute<kStep>(multipliers(pole, /*upwards=*/false), entries, wanted);
  }

  template <ptrdiff_t Step>
  static void substitute(const T* weights, T* row, size_t count) {
    constexpr ptrdiff_t kBack = B, kRows = kTileRows;
    for (size_t done = 0; done < count; done += kTileRows) {
      for (size_t column = 0; column < P; column += kTileVectors * W) {
        Vector<T> total[kTileRows][kTileVectors] = {};
        const T* source = row - kBack * Step + column;
        _Pragma("GCC unroll 2") for (size_t k = 0; k < kDepth; ++k, source += Step) {
          MATRL_UNROLL
          for (size_t r = 0; r < kTileRows; ++r) {
            MATRL_UNROLL
            for (size_t j = 0; j < kTileVectors; ++j) {
              total[r][j] += weights[k * kTileRows + r] * load<T>(source + j * W);
            }
          }
        }
        MATRL_UNROLL
        for (ptrdiff_t r = 0; r < kRows; ++r) {
          MATRL_UNROLL
          for (size_t j = 0; j < kTileVectors; ++j) {
            store<T>(row + r * Step + column + j * W, total[r][j]);
          }
        }
      }
      weights += kTileRows * kDepth, row += kRows * Step;
    }
  }

  // A panel of the upper triangle, and its mirror image.
  void write(size_t p) const {
    for (size_t j = p * P; j < std::min((p + 1) * P, band_.rows); j += W) {
      for (size_t i = 0; i <= j; i += W) {
        Square<T> square(sum(p) + i * P + j % P, P);
        if (i < j) E_.write(square, i, j);
        square.transpose();
        E_.write(i < j ? square : square.mirror_lower(), j, i);
      }
    }
  }

  const Team team_;
  const Band& band_;
  const Poles& poles_;
  const View<T> E_;
  // With padding.
  const size_t rows_, panels_;
  const Scratch<Doubles> factor_;
  // `solved_` holds Y, and then one spare panel for each thread.
  const Scratch<T> multipliers_, solved_, sums_;
};

}  // namespace matrl::MATRL_SET
