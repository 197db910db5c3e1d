// The reduction of a symmetric matrix to a band, B = Q^T A Q (Bischof, Lang and Sun, 2000).
//
// Each step factors a panel of rows into a block of reflectors, and applies that to both sides of
// the rest. The block's vectors then take the panel's place, as in LAPACK.
#pragma once

#include "packing.h"
#include "panel.h"
#include "survey.h"
#include "two_sided.h"

namespace matrl::MATRL_SET {

template <class T>
class BandReduction {
  static constexpr size_t W = kLanes<T>, B = Band::kWidth, kSide = Band::kTileSide;
  // What is left of a matrix is rounding if its norm is within this many epsilons of the whole's,
  static constexpr double kNormEpsilons = 3;
  // and its diagonal has cancelled to this many epsilons of what it was. Otherwise it may hold
  // features in small units, whose eigenvalues LAPACK would find.
  static constexpr double kEntryEpsilons = 16;
  // A quarter of the diagonal may fail that test. It counts for less than the rest's rounding.
  static constexpr size_t kEntriesAnException = 4;
  static constexpr double kEpsilon = std::numeric_limits<T>::epsilon();

 public:
  BandReduction(Workspace& workspace, const Reduction<T>& job)
      : job_(job),
        team_(workspace.team),
        n_(job.basis.features.size()),
        tiles_{job.basis.vectors, Band::strips(n_)},
        sides_(workspace, tiles_),
        panel_(workspace, B, tiles_.count * kSide),
        is_over_(workspace, 1) {}

  // Returns the number of rows in the band. The rest of the matrix was only rounding.
  size_t run() {
    sides_.for_own_strips(0, [&](size_t strip) { read_strip(strip); });
    team_.wait();
    for (size_t start = B;; start += B) {
      if (team_.rank == 0) {
        is_over_[0] = start > B && is_rounding(start - B);
        if (!is_over_[0]) factor_panel(start);
      }
      team_.wait();
      if (is_over_[0]) return start - B;
      if (start >= n_) return n_;
      sides_.update_and_multiply(start / kSide);
      sides_.form_update(start / kSide, [&](size_t j) {
        T* const stored = tiles_.slice_before(start, j);
        for (size_t i = 0; i < B; ++i)
          std::copy_n(panel_[i] + j * kSide, kSide, stored + i * kSide);
        return stored;
      });
      team_.wait();
    }
  }

 private:
  T original(size_t i, size_t j) const {
    const std::vector<size_t>& features = job_.basis.features;
    const T entry = job_.matrix.data[features[i] * job_.matrix.row_step + features[j]];
    return entry * static_cast<T>(job_.factor);
  }

  T& entry(size_t i, size_t j) const {
    return tiles_.at(i / kSide, j / kSide)[i % kSide * kSide + j % kSide];
  }

  void read_strip(size_t strip) const {
    const size_t top = strip * kSide, end = tiles_.count * kSide;
    if (n_ < job_.matrix.rows) {
      for (size_t i = top; i < top + kSide; ++i) {
        for (size_t j = top; j < end; ++j) entry(i, j) = i < n_ && j < n_ ? original(i, j) : 0;
      }
      return;
    }
    const View<const T> A(job_.matrix, 0);
    for (size_t i = top; i < top + kSide; i += W) {
      for (size_t j = top; j < end; j += W) {
        Square<T> square = A.stored_square(i, j);
        for (Vector<T>& row : square.rows) row *= static_cast<T>(job_.factor);
        square.write(&entry(i, j), kSide);
      }
    }
  }

  // Reads the rows before `start` with their update, puts their part of the band in place, and
  // forms V and Y from the rest.
  void factor_panel(size_t start) {
    const size_t top = start - B, strip = top / kSide;
    for (size_t j = strip; j < tiles_.count; ++j) {
      const T* const source = tiles_.slice_before(start, j);
      for (size_t i = 0; i < B; ++i) std::copy_n(source + i * kSide, kSide, panel_[i] + j * kSide);
      sides_.template add_update<B>(top, j, panel_.data + j * kSide, panel_.stride);
    }
    for (size_t i = top; i < std::min(start, n_); ++i) {
      for (size_t j = top; j <= i; ++j) job_.band[Band::place(i, i - j)] = panel_[j - top][i];
    }
    if (start >= n_) return;
    for (size_t i = 0; i < B; ++i) std::fill(panel_[i] + strip * kSide, panel_[i] + start, T{0});
    const PanelFactors<T> factors(panel_, start);
    for (size_t i = 0; i < std::min(B, n_ - start); ++i) {
      for (size_t j = i; j < B; ++j) {
        job_.band[Band::place(start + i, B + i - j)] = factors.triangle[j][i];
      }
    }
    std::copy_n(factors.compact, B * B, job_.basis.triangles + top * B);
    for (size_t j = start / kSide; j < tiles_.count; ++j) {
      sides_.set_y(j, factors.compact, B, 1, panel_.data + j * kSide, panel_.stride);
    }
  }

  // Whether the rows from `start` on can be dropped, with the block that is waiting to turn them.
  bool is_rounding(size_t start) const {
    size_t others = 0;
    for (size_t i = start; i < n_; ++i) {
      others += std::abs(entry(i, i)) > kEntryEpsilons * kEpsilon * std::abs(original(i, i));
      if (others > (n_ - start) / kEntriesAnException) return false;
    }
    // Of one triangle.
    const double limit = std::pow(kNormEpsilons * kEpsilon * job_.norm * job_.factor, 2) / 2;
    double squares = 0;
    for (size_t i = start; i < std::min(start + B, n_); ++i) {
      const size_t own = i - start + 1;
      squares += sum_of_squares(job_.band + Band::place(i, own), Band::kRowLength - own, 1.0);
    }
    for (size_t i = start; i < n_ && squares <= limit; ++i) {
      for (size_t j = i; j < n_; j = round_up(j + 1, kSide)) {
        squares += sum_of_squares(&entry(i, j), kSide - j % kSide, T{1});
      }
    }
    return squares <= limit;
  }

  const Reduction<T>& job_;
  const Team team_;
  const size_t n_;
  const Tiles<T> tiles_;
  const TwoSided<T> sides_;
  const Matrix<T> panel_;
  const Scratch<bool> is_over_;
};

}  // namespace matrl::MATRL_SET
