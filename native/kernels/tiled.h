// Products of matrices too large for the cache, read from and written to the caller's own memory.
//
// A thread takes one tile of the result at a time, and sums it in a buffer that stays in its cache.
// Threads never wait for each other, and no entry depends on how the tiles were cut.
#pragma once

#include "packing.h"
#include "products.h"

namespace matrl::MATRL_SET {

// The tiles of one result. A symmetric one has only those on and below the diagonal.
template <class T>
struct Tiling {
  // A tile and its two packed factors take about 700 kB at the most.
  static constexpr size_t kLongestSide = sizeof(T) == 4 ? 256 : 192, kShortestSide = 64;
  static constexpr size_t kTilesAThread = 2;

  Tiling(const Product<T>& product, size_t threads) : symmetric(product.symmetric) {
    const Strided<T>& out = product.out;
    for (size_t side = kLongestSide; side >= kShortestSide; side -= kShortestSide) {
      height = evenly(out.rows, side), width = evenly(out.columns, side);
      down = (out.rows + height - 1) / height, across = (out.columns + width - 1) / width;
      if (out.count * down * across >= kTilesAThread * threads * (symmetric ? 2 : 1)) break;
    }
  }

  static size_t evenly(size_t length, size_t side) {
    const size_t parts = (length + side - 1) / side;
    return round_up((length + parts - 1) / parts, kBlock<T>);
  }

  size_t count() const { return symmetric ? down * (down + 1) / 2 : down * across; }

  // The half tiles of a diagonal come last, where they even out the threads' shares.
  std::pair<size_t, size_t> corner(size_t tile) const {
    if (!symmetric) return {tile / across * height, tile % across * width};
    if (tile + down >= count())
      return {(tile + down - count()) * height, (tile + down - count()) * width};
    size_t row = 1;
    for (; tile >= row; ++row) tile -= row;
    return {row * height, tile * width};
  }

  const bool symmetric;
  size_t height = 0, width = 0, down = 0, across = 0;
};

template <class T, bool Coarse>
class TiledProduct {
  static constexpr size_t W = kLanes<T>, kPanelWidth = kTileVectors * W;
  // The inner dimension is summed in runs of this many packed entries.
  static constexpr size_t kDepth = 768 / sizeof(T), kLeftStride = kDepth + 64 / sizeof(T);
  static constexpr size_t kEntriesPacked = Coarse ? 2 : 1;

 public:
  TiledProduct(Workspace& workspace, const Product<T>& product, const Tiling<T>& tiling)
      : product_(product),
        tiling_(tiling),
        sums_(workspace, tiling.height, tiling.width),
        left_(workspace, tiling.height * kLeftStride),
        right_(workspace, round_up(tiling.width, kPanelWidth) * kDepth) {}

  void run(size_t member, size_t tile) {
    const auto [top, start] = tiling_.corner(tile);
    top_ = top, start_ = start;
    height_ = std::min(tiling_.height, round_up(product_.out.rows - top, kBlock<T>));
    width_ = std::min(tiling_.width, round_up(product_.out.columns - start, kBlock<T>));
    std::fill_n(sums_.data, height_ * sums_.stride, T{0});
    const View<const T> left(product_.left, member), right(product_.right, member);
    const size_t whole = product_.left.columns, run = kDepth * kEntriesPacked;
    for (size_t first = zeros_before(0, 0) / run * run; first < whole; first += run) {
      const size_t depth =
          round_up(std::min(run, whole - first), W * kEntriesPacked) / kEntriesPacked;
      pack<Coarse>(left, top_, first, height_, depth, /*deep_rows=*/true, kLeftStride,
                   [&](size_t i, size_t k) { return &left_[i * kLeftStride + k]; });
      pack<Coarse>(
          right, first, start_, depth, width_, /*deep_rows=*/false, kPanelWidth,
          [&](size_t k, size_t j) { return panel(j) + k * kPanelWidth + j % kPanelWidth; });
      // The next run's factors arrive from memory while this one is multiplied.
      add_run(first, depth, [&](size_t part, size_t parts) {
        left.prefetch(top_, first + run, height_, run, part, parts);
        right.prefetch(first + run, start_, run, width_, part, parts);
      });
    }
    finish(member);
  }

 private:
  T* panel(size_t column) const { return &right_[column / kPanelWidth * kPanelWidth * kDepth]; }

  // How many of the first terms are known to be zero, from this entry of the tile on.
  size_t zeros_before(size_t row, size_t column) const {
    if (Coarse) return 0;
    return std::max(product_.left_is_upper ? top_ + row : 0,
                    product_.right_is_lower ? start_ + column : 0);
  }

  // Where a row of the tile ends.
  size_t end_of(size_t row) const {
    return product_.symmetric && top_ == start_ ? round_up(row + 1, kBlock<T>) : width_;
  }

  template <class Meanwhile>
  void add_run(size_t first, size_t depth, Meanwhile meanwhile) {
    size_t part = 0, parts = 0;
    for (size_t row = 0; row < height_; row += kTileRows) {
      parts += (end_of(row) + kPanelWidth - 1) / kPanelWidth;
    }
    for (size_t row = 0; row < height_; row += kTileRows) {
      for (size_t column = 0; column < end_of(row); column += kPanelWidth) {
        meanwhile(part++, parts);
        const size_t begin = std::clamp(zeros_before(row, column), first, first + depth) - first;
        with_constant<kTileVectors>((end_of(row) - column) / W, [&](auto count) {
          add_in_registers<T, count(), Coarse>(
              sums_[row] + column, sums_.stride, &left_[row * kLeftStride + begin], kLeftStride, 1,
              panel(column) + begin * kPanelWidth, kPanelWidth, depth - begin);
        });
      }
    }
  }

  // Adds the terms and writes the tile, and its mirror image if the result is symmetric.
  void finish(size_t member) {
    const View<T> out(product_.out, member);
    Vector<T> lane = {};
    for (size_t k = 0; k < W; ++k) lane[k] = static_cast<T>(k);
    const T scale = static_cast<T>(product_.scale);
    const Vector<T> zero = {}, shift = zero + static_cast<T>(product_.shift);
    for (size_t i = top_; i < std::min(top_ + height_, out.lines); i += W) {
      const size_t end = std::min(start_ + width_, product_.symmetric ? i + 1 : out.length);
      for (size_t j = start_; j < end; j += W) {
        Square<T> square(sums_[i - top_] + (j - start_), sums_.stride);
        each_row([&](size_t k) { square.rows[k] *= scale; });
        for (const auto& [factor, term] : product_.terms) {
          const Square<T> added = View<const T>(term, member).stored_square(i, j);
          const T weight = static_cast<T>(factor);
          each_row([&](size_t k) { square.rows[k] += weight * added.rows[k]; });
        }
        if (i == j) {
          each_row([&](size_t k) { square.rows[k] += lane == static_cast<T>(k) ? shift : zero; });
        }
        if (product_.symmetric && i == j) square.mirror_lower();
        out.write(square, i, j);
        if (product_.symmetric && i != j) out.write(square.transpose(), j, i);
      }
    }
  }

  template <class Work>
  static MATRL_INLINE void each_row(Work work) {
    MATRL_UNROLL
    for (size_t k = 0; k < W; ++k) work(k);
  }

  const Product<T>& product_;
  const Tiling<T>& tiling_;
  const Matrix<T> sums_;
  const Scratch<T> left_, right_;
  // The place and the size of the current tile.
  size_t top_ = 0, start_ = 0, height_ = 0, width_ = 0;
};

template <class T, bool Coarse>
void multiply_in_tiles(const Product<T>& product, size_t threads) {
  const Tiling<T> tiling(product, threads);
  const size_t tiles = tiling.count(), members = product.out.count;
  const size_t cycles = tiling.height * tiling.width * product.left.columns / kLanes<T>;
  share_items(members * tiles, static_cast<double>(cycles), threads,
              [&](Workspace& workspace, size_t begin, size_t end) {
                TiledProduct<T, Coarse> worker(workspace, product, tiling);
                for (size_t item = begin; item < end; ++item)
                  worker.run(item / tiles, item % tiles);
              });
}

}  // namespace matrl::MATRL_SET
