// The way back from the band: F becomes Q F Q^T, by the reduction's blocks in reverse order.
//
// A block that begins beyond a strip acts on it from one side only, whatever the other strips hold.
// So each strip first takes all of those blocks, while it stays in cache. The rest is two-sided.
#pragma once

#include "packing.h"
#include "two_sided.h"

namespace matrl::MATRL_SET {

template <class T>
class BandRestoration {
  static constexpr size_t W = kLanes<T>, B = Band::kWidth, kSide = Band::kTileSide;
  static constexpr size_t kTile = Tiles<T>::kTile, kSlice = Tiles<T>::kSlice;

 public:
  BandRestoration(Workspace& workspace, const Restoration<T>& job)
      : job_(job),
        team_(workspace.team),
        n_(job.basis.features.size()),
        last_(round_up(job.rows, B) - B),
        vectors_{job.basis.vectors, Band::strips(n_)},
        memory_(workspace, Band::tiled_entries(n_)),
        tiles_{memory_.data(), vectors_.count},
        sides_(workspace, tiles_) {}

  // `next` counts the strips that have been taken, and is shared by the team.
  void run(std::atomic<size_t>& next) const {
    if (team_.rank == 0) prefer_large_pages(tiles_.data, Band::tiled_entries(n_) * sizeof(T));
    for (size_t strip; (strip = next++) < tiles_.count;) {
      read_transposed(strip);
      reflect_one_side(strip);
      for (size_t j = strip; j < tiles_.count; ++j) {
        alignas(64) T tile[kTile];
        std::copy_n(tiles_.at(strip, j), kTile, tile);
        transpose<kSide, kSide>(tile, tiles_.at(strip, j));
      }
    }
    for (size_t start = last_; start > 0; start -= B) {
      const size_t first = start / kSide;
      sides_.for_own_slices(first, [&](size_t j) {
        sides_.set_y(j, triangle(start), 1, B, vectors_.slice_before(start, j), kSide);
      });
      team_.wait();
      sides_.update_and_multiply(first);
      sides_.form_update(first, [&](size_t j) { return vectors_.slice_before(start, j); });
    }
    team_.wait();
    if (n_ < job_.out.rows) clear();
    sides_.for_own_strips(0, [&](size_t strip) { finish(strip); });
  }

 private:
  // T^T, of the block that acts from `start` on.
  const T* triangle(size_t start) const { return job_.basis.triangles + (start - B) * B; }

  // The tiles of the lower triangle as they stand, which are those of the strip transposed.
  void read_transposed(size_t strip) const {
    const Strided<T>& out = job_.out;
    const View<const T> F({out.data, 1, job_.rows, job_.rows, 0, out.row_step, 1}, 0);
    for (size_t i = strip * kSide; i < tiles_.count * kSide; i += W) {
      T* const target = tiles_.at(strip, i / kSide) + i % kSide * kSide;
      for (size_t j = 0; j < kSide; j += W) {
        F.stored_square(i, strip * kSide + j).write(target + j, kSide);
      }
    }
    T* const corner = tiles_.at(strip, strip);
    mirror<kSide>(corner);
    for (size_t k = 0, i = strip * kSide; k < kSide && i < n_; ++k, ++i) {
      if (i >= job_.rows) corner[k * kSide + k] = job_.at_zero;
    }
  }

  // The transposed strip S becomes S - V T V^T S. Each block's update is made while the next
  // block's V^T S is formed.
  void reflect_one_side(size_t strip) const {
    const size_t first = (strip + 1) * kSide;
    if (last_ < first) return;
    alignas(64) T weights[kSlice] = {};
    for (size_t start = last_; start + B >= first; start -= B) {
      const bool is_waiting = start < last_, has_next = start >= first;
      alignas(64) T along[kSlice] = {};
      for (size_t j = std::max(start, first) / kSide; j < tiles_.count; ++j) {
        T* const entries = tiles_.at(strip, j);
        if (has_next) prefetch_entries(vectors_.slice_before(start, j) + kTile, kSlice);
        if (is_waiting && j >= (start + B) / kSide) {
          add_product<kSide, kSide, B>(entries, kSide, vectors_.slice_before(start + B, j), 1,
                                       kSide, weights, kSide);
        }
        if (has_next) {
          add_product<B, kSide, kSide>(along, kSide, vectors_.slice_before(start, j), kSide, 1,
                                       entries, kSide);
        }
      }
      if (!has_next) return;
      for (T& entry : along) entry = -entry;
      std::fill_n(weights, kSlice, T{0});
      add_product<B, kSide, B>(weights, kSide, triangle(start), 1, B, along, kSide);
    }
  }

  // The rows and columns of the features that were left out hold only their diagonal entry.
  void clear() const {
    const Strided<T>& out = job_.out;
    for (size_t i = team_.rank; i < out.rows; i += team_.size) {
      std::fill_n(out.data + i * out.row_step, out.rows, T{0});
      out.data[i * out.row_step + i] = job_.at_zero;
    }
    team_.wait();
  }

  // Makes the last update, and writes the strip and its mirror image.
  void finish(size_t strip) const {
    for (size_t j = strip; j < tiles_.count; ++j) {
      T* const entries = tiles_.at(strip, j);
      sides_.template add_update<kSide>(strip * kSide, j, entries, kSide);
      if (j == strip) mirror<kSide>(entries);
      write(entries, strip * kSide, j * kSide);
      if (j == strip) continue;
      alignas(64) T image[kTile];
      transpose<kSide, kSide>(entries, image);
      write(image, j * kSide, strip * kSide);
    }
  }

  void write(const T* tile, size_t top, size_t left) const {
    const Strided<T>& out = job_.out;
    const size_t *const features = job_.basis.features.data(), width = std::min(kSide, n_ - left);
    for (size_t i = top; i < std::min(top + kSide, n_); ++i, tile += kSide) {
      T* const row = out.data + features[i] * out.row_step;
      if (n_ == out.rows) {
        copy_row(tile, width, T{1}, row + left);
      } else {
        for (size_t j = 0; j < width; ++j) row[features[left + j]] = tile[j];
      }
    }
  }

  const Restoration<T>& job_;
  const Team team_;
  // The last block acts from `last_` on. If that is 0, there is none.
  const size_t n_, last_;
  const Tiles<T> vectors_;
  const Scratch<T> memory_;
  const Tiles<T> tiles_;
  const TwoSided<T> sides_;
};

}  // namespace matrl::MATRL_SET
