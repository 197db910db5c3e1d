// Moves squares between a caller's strided matrices and the buffers that a tiled product reads.
#pragma once

#include <cstdint>

#include "kernels.h"
#include "simd.h"

namespace matrl::MATRL_SET {

// One matrix in the caller's memory, which holds its rows or its columns side by side.
template <class T>
struct View {
  static constexpr size_t W = kLanes<std::remove_const_t<T>>;
  using Entry = std::remove_const_t<T>;

  View(const Strided<T>& stack, size_t member)
      : data(stack.data + member * stack.member_step),
        by_rows(stack.column_step == 1),
        lines(by_rows ? stack.rows : stack.columns),
        length(by_rows ? stack.columns : stack.rows),
        step(by_rows ? stack.row_step : stack.column_step) {}

  // The square at (i, j) as it lies in memory, so transposed unless `by_rows`. Zero past the edges.
  MATRL_INLINE Square<Entry> stored_square(size_t i, size_t j) const {
    const size_t line = by_rows ? i : j, at = by_rows ? j : i;
    if (line + W <= lines && at + W <= length) return {data + line * step + at, step};
    Entry padded[W * W] = {};
    for (size_t k = line; k < std::min(lines, line + W) && at < length; ++k) {
      std::copy_n(data + k * step + at, std::min(W, length - at), padded + (k - line) * W);
    }
    return {padded, W};
  }

  // Starts to fetch part `part` of `parts` of the rectangle from (i, j) on.
  MATRL_INLINE void prefetch(size_t i, size_t j, size_t height, size_t width, size_t part,
                             size_t parts) const {
    constexpr size_t kCacheLine = 64 / sizeof(T);
    if (!by_rows) std::swap(i, j), std::swap(height, width);
    const size_t last = std::min(lines, i + height * (part + 1) / parts);
    for (size_t line = i + height * part / parts; line < last; ++line) {
      for (size_t at = j; at < std::min(length, j + width); at += kCacheLine) {
        __builtin_prefetch(data + line * step + at, 0, 1);
      }
    }
  }

  // For a matrix that is `by_rows`. What lies past the edges is dropped.
  MATRL_INLINE void write(const Square<Entry>& square, size_t i, size_t j) const {
    if (i + W <= lines && j + W <= length) return square.write(data + i * step + j, step);
    Entry padded[W * W];
    square.write(padded, W);
    for (size_t k = i; k < std::min(lines, i + W); ++k) {
      std::copy_n(padded + (k - i) * W, std::min(W, length - j), data + k * step + j);
    }
  }

  T* data;
  bool by_rows;
  size_t lines, length, step;
};

// Rounds to bfloat16, and puts the two in the halves of each lane.
MATRL_INLINE Vector<float> paired(Vector<float> first, Vector<float> second) {
  using Bits = Vector<uint32_t>;
  constexpr uint32_t kHalfway = 0x8000, kUpperHalf = 0xFFFF0000;
  return (Vector<float>)(((Bits)first + kHalfway) >> 16 | (((Bits)second + kHalfway) & kUpperHalf));
}

// Copies `height` x `width` entries from (top, left) on, a square at a time, to where `place` says.
//
// A `Coarse` square stands for two of the source's, which follow each other along the rows if
// `deep_rows` is set, and else down the columns. That is the direction in which a product sums.
template <bool Coarse, class T, class Place>
MATRL_INLINE void pack(const View<const T>& source, size_t top, size_t left, size_t height,
                       size_t width, bool deep_rows, size_t stride, Place place) {
  constexpr size_t W = kLanes<T>;
  const size_t down = Coarse && !deep_rows, across = Coarse && deep_rows;
  // In the order of the source's memory, which the processor then fetches ahead.
  for (size_t outer = 0; outer < (source.by_rows ? height : width); outer += W) {
    for (size_t inner = 0; inner < (source.by_rows ? width : height); inner += W) {
      const size_t i = source.by_rows ? outer : inner, j = source.by_rows ? inner : outer;
      const size_t row = top + (i << down), column = left + (j << across);
      Square<T> square = source.stored_square(row, column);
      if constexpr (Coarse) {
        const Square<T> next = source.stored_square(row + down * W, column + across * W);
        MATRL_UNROLL
        for (size_t k = 0; k < W; ++k) square.rows[k] = paired(square.rows[k], next.rows[k]);
      }
      if (!source.by_rows) square.transpose();
      square.write(place(i, j), stride);
    }
  }
}

}  // namespace matrl::MATRL_SET
