// Matrix products, with the sum that follows them fused in.
#pragma once

#include "matrix.h"

namespace matrl::MATRL_SET {

// A tile of the result stays in registers while the inner dimension is summed.
constexpr size_t kTileRows = kVectorBytes == 64 ? 8 : 4;
constexpr size_t kTileVectors = kVectorBytes == 64 ? 2 : kRegisters == 32 ? 4 : 3;
// From this depth, the right factor's columns are first copied side by side, to stay in cache.
constexpr size_t kLeastPackedDepth = 160;

// target += a b, for one tile. With `Coarse`, each entry of a and b holds two bfloat16.
template <class T, size_t Vectors, bool Coarse = false>
MATRL_INLINE void add_in_registers(T* target, size_t target_step, const T* a, size_t row_step,
                                   size_t column_step, const T* b, size_t b_step, size_t depth) {
  constexpr size_t W = kLanes<T>;
  Vector<T> total[kTileRows][Vectors] = {};
  _Pragma("GCC unroll 2") for (size_t k = 0; k < depth; ++k) {
    Vector<T> across[Vectors];
    MATRL_UNROLL
    for (size_t j = 0; j < Vectors; ++j) across[j] = load<T>(b + k * b_step + j * W);
    MATRL_UNROLL
    for (size_t i = 0; i < kTileRows; ++i) {
      const T* entry = a + i * row_step + k * column_step;
      MATRL_UNROLL
      for (size_t j = 0; j < Vectors; ++j) {
        if constexpr (Coarse) {
          total[i][j] = plus_bfloat16_pairs(total[i][j], entry, across[j]);
        } else {
          total[i][j] += *entry * across[j];
        }
      }
    }
  }
  MATRL_UNROLL
  for (size_t i = 0; i < kTileRows; ++i) {
    MATRL_UNROLL
    for (size_t j = 0; j < Vectors; ++j) {
      T* const place = target + i * target_step + j * W;
      store<T>(place, load<T>(place) + total[i][j]);
    }
  }
}

// A left factor, which is read one entry at a time and so may be transposed at no cost.
template <class T>
struct Left {
  const T* data;
  size_t rows, row_step, column_step;
  // Whether the entries below the diagonal are zero, and need not be multiplied.
  bool is_upper = false;

  Left(const Matrix<T>& M) : data(M.data), rows(M.rows), row_step(M.stride), column_step(1) {}

  static Left transpose_of(const Matrix<T>& M) {
    Left left(M);
    left.rows = M.columns;
    std::swap(left.row_step, left.column_step);
    return left;
  }
};

// A symmetric product computes its lower triangle and mirrors it.
enum class Shape { kGeneral, kSymmetric };

// A few columns of a right factor, of which the rows from `begin` up to `end` count.
template <class T>
struct Panel {
  const T* data;
  size_t stride, begin, end;
};

template <class T, size_t Vectors, size_t W = kLanes<T>>
void multiply_tile(const Left<T>& left, const Panel<T>& right, T scale, const Sum<T>& sum,
                   const Matrix<T>& out, size_t row, size_t column) {
  Vector<T, W> total[kTileRows][Vectors] = {};
  const size_t row_step = left.row_step, column_step = left.column_step, stride = out.stride;
  const T* a = left.data + row * row_step + right.begin * column_step;
  const T* b = right.data + right.begin * right.stride;
  for (size_t k = right.begin; k < right.end; ++k, a += column_step, b += right.stride) {
    Vector<T, W> across[Vectors];
    MATRL_UNROLL
    for (size_t j = 0; j < Vectors; ++j) across[j] = load<T, W>(b + j * W);
    MATRL_UNROLL
    for (size_t i = 0; i < kTileRows; ++i) {
      const T entry = a[i * row_step];
      MATRL_UNROLL
      for (size_t j = 0; j < Vectors; ++j) total[i][j] += entry * across[j];
    }
  }
  const size_t corner = row * stride + column;
  auto each = [&](auto work) __attribute__((always_inline)) {
    MATRL_UNROLL
    for (size_t i = 0; i < kTileRows; ++i) {
      MATRL_UNROLL
      for (size_t j = 0; j < Vectors; ++j) work(total[i][j], corner + i * stride + j * W);
    }
  };
  if (scale != 1) each([&](Vector<T, W>& value, size_t) { value *= scale; });
  for (const Addend<T>* addend = sum.begin; addend != sum.end; ++addend) {
    each([&](Vector<T, W>& value, size_t at) {
      value += addend->weight * load<T, W>(addend->data + at);
    });
  }
  T* target = out.data;
  each([&](Vector<T, W>& value, size_t at) { store<T, W>(target + at, value); });
}

// One tile of `width` columns. At the diagonal of a symmetric product, it may end in half a vector.
template <class T>
MATRL_INLINE void multiply_strip(const Left<T>& left, Panel<T> right, T scale, const Sum<T>& sum,
                                 const Matrix<T>& out, size_t row, size_t column, size_t width) {
  constexpr size_t W = kLanes<T>;
  if (width >= W) {
    with_constant<kTileVectors>(width / W, [&](auto count) {
      multiply_tile<T, count()>(left, right, scale, sum, out, row, column);
    });
  }
  if constexpr (kTileRows < W) {
    static_assert(2 * kTileRows == W);
    if (width % W == 0) return;
    right.data += width - W / 2;
    multiply_tile<T, 1, W / 2>(left, right, scale, sum, out, row, column + width - W / 2);
  }
}

// Completes a block of rows of a symmetric product, and the columns that mirror them.
template <class T>
void mirror_block(const Matrix<T>& M, size_t first) {
  for (size_t i = first; i < first + kBlock<T>; i += kLanes<T>) {
    for (size_t j = 0; j < i; j += kLanes<T>) {
      Square<T>(M[i] + j, M.stride).transpose().write(M[j] + i, M.stride);
    }
    Square<T>(M[i] + i, M.stride).mirror_lower().write(M[i] + i, M.stride);
  }
}

// out = scale * left * diag(weights) * right + sum, where there may be no weights.
// `out` may be among the addends, but is neither factor.
template <class T>
void multiply(Workspace& workspace, const Matrix<T>& out, const Left<T>& left,
              const Matrix<T>& right, Shape shape, double scale, const Sum<T>& sum,
              const T* weights = nullptr) {
  constexpr size_t W = kLanes<T>, kPanelWidth = kTileVectors * W;
  const Team team = workspace.team;
  const size_t depth = right.rows, width = out.padded_columns();
  const bool packs = weights || (depth >= kLeastPackedDepth && out.rows > 4 * kTileRows);
  Scratch<T> packed;
  if (packs) packed = Scratch<T>(workspace, team.size * depth * kPanelWidth);

  for (size_t column = 0; column < width; column += kPanelWidth) {
    const size_t vectors = std::min(kPanelWidth, width - column) / W;
    Panel<T> panel{right.data + column, right.stride, 0, depth};
    if (packs) {
      T* own = packed.data() + team.rank * depth * kPanelWidth;
      for (size_t k = 0; k < depth; ++k) {
        const T *source = right[k] + column, weight = weights ? weights[k] : 1;
        for (size_t j = 0; j < vectors * W; j += W) {
          store<T>(own + k * kPanelWidth + j, weight * load<T>(source + j));
        }
      }
      panel = {own, kPanelWidth, 0, depth};
    }
    for (size_t first = team.rank * kBlock<T>; first < out.rows; first += team.size * kBlock<T>) {
      for (size_t row = first; row < first + kBlock<T>; row += kTileRows) {
        const size_t end = shape == Shape::kSymmetric ? row + kTileRows : width;
        if (end <= column) continue;
        // Rows of padding take no arithmetic, and so come out as zero.
        panel.begin = row >= out.rows ? depth : left.is_upper ? row : 0;
        multiply_strip(left, panel, static_cast<T>(scale), sum, out, row, column,
                       std::min(vectors * W, end - column));
      }
    }
  }
  // No wait is needed in between: a thread mirrors its own rows, into squares that none computes.
  for_blocks<T>(workspace, out.rows, [&](size_t first) {
    if (shape == Shape::kSymmetric) mirror_block(out, first);
    shift_block(out, first, sum.shift);
  });
}

template <class T>
Matrix<T> product(Workspace& workspace, const std::common_type_t<Left<T>>& left,
                  const Matrix<T>& right, Shape shape = Shape::kGeneral, const Sum<T>& sum = {}) {
  Matrix<T> out(workspace, left.rows, right.columns);
  multiply(workspace, out, left, right, shape, 1, sum);
  return out;
}

// A rough cost of one product, for deciding how to share the work.
template <class T>
double product_cycles(size_t rows, size_t n) {
  return static_cast<double>(round_up(rows, kBlock<T>) * round_up(n, kBlock<T>) / kLanes<T> *
                             (n + 8));
}

}  // namespace matrl::MATRL_SET
