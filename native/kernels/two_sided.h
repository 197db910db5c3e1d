// Applies blocks of Householder reflectors to both sides of a symmetric matrix, one after another.
//
// With Y = V T, the product (I - V Y^T) A (I - Y V^T) is A + V W^T + W V^T, where
// W = V (Y^T A Y) / 2 - A Y. That update waits for the next block, which makes it while it forms
// its own A Y. So the matrix is read once for each block, and not twice, which lets blocks as
// narrow as the band run at nearly the speed of a large product.
#pragma once

#include "kernels.h"
#include "products.h"

namespace matrl::MATRL_SET {

// The upper triangle of a matrix in contiguous square tiles, one strip of rows after another.
template <class T>
struct Tiles {
  static constexpr size_t B = Band::kWidth, kSide = Band::kTileSide, kTile = kSide * kSide;
  // A thin matrix of B rows is kept in contiguous slices, each as wide as a tile.
  static constexpr size_t kSlice = B * kSide;

  T* at(size_t strip, size_t column) const {
    return data + (strip * (2 * count - strip - 1) / 2 + column) * kTile;
  }

  // A slice of the B rows that end before `start`.
  T* slice_before(size_t start, size_t column) const {
    return at((start - B) / kSide, column) + (start - B) % kSide * kSide;
  }

  T* data;
  size_t count;
};

// target += left right, of these sizes. The left factor may be in any layout.
template <size_t Rows, size_t Columns, size_t Depth, class T>
MATRL_INLINE void add_product(T* target, size_t target_step, const T* left, size_t row_step,
                              size_t column_step, const T* right, size_t right_step) {
  constexpr size_t kVectors = std::min<size_t>(Columns / kLanes<T>, 2);
  for (size_t i = 0; i < Rows; i += kTileRows) {
    for (size_t j = 0; j < Columns; j += kVectors * kLanes<T>) {
      add_in_registers<T, kVectors>(target + i * target_step + j, target_step, left + i * row_step,
                                    row_step, column_step, right + j, right_step, Depth);
    }
  }
}

template <size_t Rows, size_t Columns, class T>
void transpose(const T* source, T* target) {
  for (size_t i = 0; i < Rows; i += kLanes<T>) {
    for (size_t j = 0; j < Columns; j += kLanes<T>) {
      Square<T>(source + i * Columns + j, Columns).transpose().write(target + j * Rows + i, Rows);
    }
  }
}

// Copies the lower triangle of a contiguous square to its upper one.
template <size_t Side, class T>
void mirror(T* entries) {
  for (size_t i = 0; i < Side; i += kLanes<T>) {
    T* const corner = entries + i * Side + i;
    Square<T>(corner, Side).mirror_lower().write(corner, Side);
    for (size_t j = 0; j < i; j += kLanes<T>) {
      Square<T>(entries + i * Side + j, Side).transpose().write(entries + j * Side + i, Side);
    }
  }
}

template <class T>
MATRL_INLINE void prefetch_entries(const T* source, size_t count) {
  for (size_t at = 0; at < count; at += 64 / sizeof(T)) __builtin_prefetch(source + at, 0, 2);
}

// All threads of the team call each method. `first` is the first strip that the block touches.
template <class T>
class TwoSided {
  static constexpr size_t B = Band::kWidth, kSide = Tiles<T>::kSide, kSlice = Tiles<T>::kSlice;
  // A Y is summed in parts, one for this many rows, and a thread takes whole parts. Their number
  // depends on the size alone, so the result does not depend on the threads.
  static constexpr size_t kRowsAPart = 160;

 public:
  TwoSided(Workspace& workspace, const Tiles<T>& tiles)
      : team_(workspace.team),
        tiles_(tiles),
        count_(tiles.count),
        parts_(part_count(tiles.count * kSide)),
        sides_(workspace, count_ * 3 * kSlice),
        y_rows_(workspace, count_ * kSlice),
        y_columns_(workspace, count_ * kSlice),
        sums_(workspace, parts_ * count_ * kSlice),
        inners_(workspace, parts_ * B * B) {
    for_own_slices(0, [&](size_t j) { std::fill_n(sides(j), 3 * kSlice, T{0}); });
    team_.wait();
  }

  // The strips are dealt to the parts back and forth, which evens out their lengths. A thread keeps
  // the same strips throughout, and so finds them in its own cache.
  template <class Work>
  MATRL_INLINE void for_own_strips(size_t first, Work work) const {
    for (size_t strip = first; strip < count_; ++strip) {
      if (part_of(strip) % team_.size == team_.rank) work(strip);
    }
  }

  template <class Work>
  MATRL_INLINE void for_own_slices(size_t first, Work work) const {
    for (size_t part = team_.rank; part < parts_; part += team_.size) {
      for_slices_of(part, first, work);
    }
  }

  // Sets one slice of Y^T to a triangle times that slice of V^T. One thread calls this.
  void set_y(size_t j, const T* triangle, size_t row_step, size_t column_step, const T* v,
             size_t v_step) const {
    T* const y = &y_rows_[j * kSlice];
    std::fill_n(y, kSlice, T{0});
    add_product<B, kSide, B>(y, kSide, triangle, row_step, column_step, v, v_step);
    transpose<B, kSide>(y, &y_columns_[j * kSlice]);
  }

  // Adds the waiting update of some rows from `top` on, in slice j. One thread calls this.
  template <size_t Rows>
  MATRL_INLINE void add_update(size_t top, size_t j, T* target, size_t step) const {
    add_product<Rows, kSide, 2 * B>(target, step, sides(top / kSide) + top % kSide, 1, kSide,
                                    sides(j) + kSlice, kSide);
  }

  // Makes the waiting update, and forms A Y and Y^T A Y.
  void update_and_multiply(size_t first) const {
    for (size_t part = team_.rank; part < parts_; part += team_.size) {
      std::fill_n(sum(part, first), (count_ - first) * kSlice, T{0});
    }
    for_own_strips(first, [&](size_t strip) { pass_over(strip, part_of(strip)); });
    team_.wait();
    for (size_t own = team_.rank; own < parts_; own += team_.size) {
      T* const inner = &inners_[own * B * B];
      std::fill_n(inner, B * B, T{0});
      for_slices_of(own, first, [&](size_t j) {
        for (size_t part = 1; part < parts_; ++part) add<kSlice>(sum(0, j), sum(part, j));
        add_product<B, B, kSide>(inner, B, sum(0, j), kSide, 1, &y_columns_[j * kSlice], B);
      });
    }
    team_.wait();
  }

  // Forms W, and leaves the update waiting. `v_at(j)` gives a slice of V^T. The caller must wait
  // for the team before the update is made.
  template <class SliceAt>
  void form_update(size_t first, SliceAt v_at) const {
    alignas(64) T inner[B * B] = {};
    for (size_t part = 0; part < parts_; ++part) add<B * B>(inner, &inners_[part * B * B]);
    for (T& entry : inner) entry /= 2;
    for_own_slices(first, [&](size_t j) {
      T *const v = sides(j), *const w = v + kSlice;
      std::copy_n(v_at(j), kSlice, v);
      std::copy_n(v, kSlice, w + kSlice);
      std::transform(sum(0, j), sum(0, j) + kSlice, w, std::negate<T>());
      add_product<B, kSide, B>(w, kSide, inner, B, 1, v, kSide);
    });
  }

 private:
  // A power of two, which shares out evenly among the usual numbers of threads.
  static size_t part_count(size_t n) {
    size_t parts = 2;
    while (2 * parts * kRowsAPart <= n) parts *= 2;
    return parts;
  }

  size_t part_of(size_t strip) const {
    const size_t turn = strip % (2 * parts_);
    return std::min(turn, 2 * parts_ - 1 - turn);
  }

  template <class Work>
  MATRL_INLINE void for_slices_of(size_t part, size_t first, Work work) const {
    const size_t slices = count_ - first, end = first + (part + 1) * slices / parts_;
    for (size_t j = first + part * slices / parts_; j < end; ++j) work(j);
  }

  // A slice each of V^T, W^T and V^T again. The first two times the last two is the update.
  T* sides(size_t slice) const { return &sides_[slice * 3 * kSlice]; }
  T* sum(size_t part, size_t slice) const { return &sums_[(part * count_ + slice) * kSlice]; }

  void pass_over(size_t strip, size_t part) const {
    // A tile stands for its mirror image too, whose share of A Y is in this strip's own rows.
    alignas(64) T own[kSlice] = {}, across[kSlice];
    for (size_t j = strip; j < count_; ++j) {
      T* const entries = tiles_.at(strip, j);
      for (size_t i = 0; i < kSide; i += kTileRows) {
        prefetch_entries(entries + (kSide + i) * kSide, kTileRows * kSide);
        add_update<kTileRows>(strip * kSide + i, j, entries + i * kSide, kSide);
      }
      if (j == strip) {
        // Its two triangles round differently, and must not drift apart.
        mirror<kSide>(entries);
      } else {
        add_product<kSide, B, kSide>(own, B, entries, kSide, 1, &y_columns_[j * kSlice], B);
      }
      add_product<B, kSide, kSide>(sum(part, j), kSide, &y_rows_[strip * kSlice], kSide, 1, entries,
                                   kSide);
    }
    transpose<kSide, B>(own, across);
    add<kSlice>(sum(part, strip), across);
  }

  template <size_t Count>
  static MATRL_INLINE void add(T* target, const T* source) {
    for (size_t at = 0; at < Count; at += kLanes<T>) {
      store<T>(target + at, load<T>(target + at) + load<T>(source + at));
    }
  }

  const Team team_;
  const Tiles<T> tiles_;
  const size_t count_, parts_;
  const Scratch<T> sides_, y_rows_, y_columns_, sums_, inners_;
};

}  // namespace matrl::MATRL_SET
