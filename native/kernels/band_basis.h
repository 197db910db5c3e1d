// Between the two bases: F becomes Q^T F Q by the reduction's blocks, or Q F Q^T in reverse order.
//
// A block that begins beyond a strip acts on it from one side only, whatever the other strips hold.
// So each strip takes all of those blocks at once, while it stays in cache. The rest is two-sided.
#pragma once

#include "packing.h"
#include "two_sided.h"

namespace matrl::MATRL_SET {

template <class T>
class BandBasis {
  static constexpr size_t W = kLanes<T>, B = Band::kWidth, kSide = Band::kTileSide;
  static constexpr size_t kTile = Tiles<T>::kTile, kSlice = Tiles<T>::kSlice;

 public:
  BandBasis(Workspace& workspace, const BasisChange<T>& job)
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
    job_.to_band ? to_band(next) : from_band(next);
  }

 private:
  void from_band(std::atomic<size_t>& next) const {
    for (size_t strip; (strip = next++) < tiles_.count;) {
      read_transposed(strip);
      reflect_one_side(strip);
      transpose_tiles(strip);
    }
    for (size_t start = last_; start > 0; start -= B) {
      begin_block(start);
      finish_block(start);
    }
    team_.wait();
    if (n_ < job_.out.rows) clear();
    sides_.for_own_strips(0, [&](size_t strip) {
      update(strip);
      write(strip);
    });
  }

  void to_band(std::atomic<size_t>& next) const {
    sides_.for_own_strips(0, [&](size_t strip) {
      read_transposed(strip);
      transpose_tiles(strip);
    });
    for (size_t start = B; start <= last_; start += B) {
      begin_block(start);
      // A strip that the two-sided part leaves behind still lacks the last block's update.
      if (start % kSide == 0 && team_.rank == start / kSide % team_.size) update(start / kSide - 1);
      finish_block(start);
    }
    team_.wait();
    for (size_t strip; (strip = next++) < tiles_.count;) {
      if (strip >= last_ / kSide) {
        update(strip);
      } else {
        transpose_tiles(strip);
        reflect_one_side(strip);
        transpose_tiles(strip);
      }
      write(strip);
    }
  }

  // The T of the block that acts from `start` on is transposed in one direction.
  const T* triangle(size_t start) const { return job_.basis.triangles + (start - B) * B; }
  size_t row_step() const { return job_.to_band ? B : 1; }
  size_t column_step() const { return job_.to_band ? 1 : B; }

  void begin_block(size_t start) const {
    sides_.for_own_slices(start / kSide, [&](size_t j) {
      const T* const vectors = vectors_.slice_before(start, j);
      sides_.set_y(j, triangle(start), row_step(), column_step(), vectors, kSide);
    });
    team_.wait();
  }

  void finish_block(size_t start) const {
    sides_.update_and_multiply(start / kSide);
    sides_.form_update(start / kSide, [&](size_t j) { return vectors_.slice_before(start, j); });
  }

  // Makes the update that is waiting.
  void update(size_t strip) const {
    for (size_t j = strip; j < tiles_.count; ++j) {
      sides_.template add_update<kSide>(strip * kSide, j, tiles_.at(strip, j), kSide);
    }
  }

  void transpose_tiles(size_t strip) const {
    for (size_t j = strip; j < tiles_.count; ++j) {
      alignas(64) T tile[kTile];
      std::copy_n(tiles_.at(strip, j), kTile, tile);
      transpose<kSide, kSide>(tile, tiles_.at(strip, j));
    }
  }

  // The tiles of the lower triangle as they stand, which are those of the strip transposed.
  void read_transposed(size_t strip) const {
    const Strided<T>& out = job_.out;
    const View<const T> F({out.data, 1, job_.given, job_.given, 0, out.row_step, 1}, 0);
    for (size_t i = strip * kSide; i < tiles_.count * kSide; i += W) {
      T* const target = tiles_.at(strip, i / kSide) + i % kSide * kSide;
      for (size_t j = 0; j < kSide; j += W) {
        F.stored_square(i, strip * kSide + j).write(target + j, kSide);
      }
    }
    T* const corner = tiles_.at(strip, strip);
    mirror<kSide>(corner);
    for (size_t k = 0, i = strip * kSide; k < kSide && i < n_; ++k, ++i) {
      if (i >= job_.given) corner[k * kSide + k] = job_.at_zero;
    }
  }

  // The transposed strip S becomes S - V T V^T S. Each block's update is made while the next
  // block's V^T S is formed.
  void reflect_one_side(size_t strip) const {
    const size_t first = (strip + 1) * kSide;
    if (last_ < first) return;
    alignas(64) T weights[kSlice] = {};
    // Where there is no block, its place is taken by one that lies beyond the matrix.
    const size_t none = tiles_.count * kSide;
    for (size_t done = 0, waiting = none;; done += B) {
      const size_t start = first + done > last_ ? none : job_.to_band ? first + done : last_ - done;
      alignas(64) T along[kSlice] = {};
      for (size_t j = std::min(start, waiting) / kSide; j < tiles_.count; ++j) {
        T* const entries = tiles_.at(strip, j);
        const bool has_next = j >= start / kSide;
        if (has_next) prefetch_entries(vectors_.slice_before(start, j) + kTile, kSlice);
        if (j >= waiting / kSide) {
          add_product<kSide, kSide, B>(entries, kSide, vectors_.slice_before(waiting, j), 1, kSide,
                                       weights, kSide);
        }
        if (has_next) {
          add_product<B, kSide, kSide>(along, kSide, vectors_.slice_before(start, j), kSide, 1,
                                       entries, kSide);
        }
      }
      if (start == none) return;
      for (T& entry : along) entry = -entry;
      std::fill_n(weights, kSlice, T{0});
      add_product<B, kSide, B>(weights, kSide, triangle(start), row_step(), column_step(), along,
                               kSide);
      waiting = start;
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

  // The strip and its mirror image.
  void write(size_t strip) const {
    for (size_t j = strip; j < tiles_.count; ++j) {
      T* const entries = tiles_.at(strip, j);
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

  const BasisChange<T>& job_;
  const Team team_;
  // The last block acts from `last_` on. If that is 0, there is none.
  const size_t n_, last_;
  const Tiles<T> vectors_;
  const Scratch<T> memory_;
  const Tiles<T> tiles_;
  const TwoSided<T> sides_;
};

}  // namespace matrl::MATRL_SET
