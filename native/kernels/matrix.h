// A matrix in scratch memory, and the operations that pass over it once.
//
// Every operation here and in products.h is called by all threads of the workspace's team. Each
// does its share and waits for the rest. No entry depends on how the work was shared.
#pragma once

#include <algorithm>
#include <initializer_list>

#include "simd.h"
#include "workspace.h"

namespace matrl::MATRL_SET {

// Rows and columns are padded to a multiple of this, so that no kernel has a ragged edge.
template <class T>
constexpr size_t kBlock = std::max<size_t>(kLanes<T>, 4);

// The padding is zero. Every operation writes the whole of it, so nothing passes between members.
template <class T>
class Matrix {
 public:
  Matrix() = default;

  Matrix(Workspace& workspace, size_t height, size_t width)
      : rows(height), columns(width), stride(padded_columns()) {
    // With this stride, a column would fall on a few cache sets only.
    if (stride * sizeof(T) % 512 == 0) stride += 64 / sizeof(T);
    memory_ = Scratch<T>(workspace, padded_rows() * stride);
    data = memory_.data();
  }

  // The same entries, which the original must outlive.
  Matrix view() const {
    Matrix twin;
    twin.data = data, twin.rows = rows, twin.columns = columns, twin.stride = stride;
    return twin;
  }

  explicit operator bool() const { return data; }
  T* operator[](size_t row) const { return data + row * stride; }
  size_t padded_rows() const { return round_up(rows, kBlock<T>); }
  size_t padded_columns() const { return round_up(columns, kBlock<T>); }

  T* data = nullptr;
  size_t rows = 0, columns = 0, stride = 0;

 private:
  Scratch<T> memory_;
};

// Calls work(first row) for this thread's blocks of rows, which are dealt out in turn.
template <class T, class Work>
MATRL_INLINE void for_blocks(Workspace& workspace, size_t rows, Work work) {
  const Team team = workspace.team;
  for (size_t i = team.rank * kBlock<T>; i < rows; i += team.size * kBlock<T>) work(i);
  team.wait();
}

template <class T, class Work>
MATRL_INLINE void for_rows(Workspace& workspace, const Matrix<T>& M, Work work) {
  for_blocks<T>(workspace, M.rows, [&](size_t first) {
    for (size_t i = first; i < first + kBlock<T>; ++i) work(i);
  });
}

template <class T, class Stored>
MATRL_INLINE void copy_row(const Stored* source, size_t count, T factor, T* target) {
  constexpr size_t W = std::min(kLanes<T>, kLanes<Stored>);
  using Wider = std::conditional_t<(sizeof(T) > sizeof(Stored)), T, Stored>;
  if (count < W) {
    for (size_t j = 0; j < count; ++j) target[j] = static_cast<T>(source[j] * factor);
    return;
  }
  for (size_t j = 0; j < count; j += W) {
    const size_t at = std::min(j, count - W);  // the last vector overlaps the one before
    store<Wider>(target + at, load<Wider>(source + at) * static_cast<Wider>(factor));
  }
}

// factor * source, which is contiguous.
template <class T, class Stored>
Matrix<T> read(Workspace& workspace, const Stored* source, size_t rows, size_t columns,
               double factor = 1) {
  Matrix<T> M(workspace, rows, columns);
  const size_t width = M.padded_columns(), whole = columns / kLanes<T> * kLanes<T>;
  for_rows(workspace, M, [&](size_t i) {
    for (size_t j = i < rows ? whole : 0; j < width; j += kLanes<T>) {
      store<T>(M[i] + j, Vector<T>{});
    }
    if (i < rows) copy_row(source + i * columns, columns, static_cast<T>(factor), M[i]);
  });
  return M;
}

template <class T, class Stored>
void write(Workspace& workspace, const Matrix<T>& M, Stored* target) {
  for_rows(workspace, M, [&](size_t i) {
    if (i < M.rows) copy_row(M[i], M.columns, Stored{1}, target + i * M.columns);
  });
}

template <class T>
struct Addend {
  Addend(double factor, const Matrix<T>& M) : weight(static_cast<T>(factor)), data(M.data) {}
  T weight;
  const T* data;
};

// Weighted matrices of the result's shape, and a multiple of the identity.
template <class T>
struct Sum {
  const Addend<T>* begin = nullptr;
  const Addend<T>* end = nullptr;
  double shift = 0;
};

template <class T>
Sum<T> sum_of(const std::initializer_list<Addend<T>>& addends, double shift = 0) {
  return {addends.begin(), addends.end(), shift};
}

template <class T>
MATRL_INLINE void shift_block(const Matrix<T>& M, size_t first, double shift) {
  if (shift == 0) return;
  const size_t end = std::min({first + kBlock<T>, M.rows, M.columns});
  for (size_t i = first; i < end; ++i) M[i][i] += static_cast<T>(shift);
}

// `out` may be among the addends.
template <class T>
void combine(Workspace& workspace, const Matrix<T>& out, const Sum<T>& sum) {
  const size_t width = out.padded_columns(), stride = out.stride;
  for_blocks<T>(workspace, out.rows, [&](size_t first) {
    for (size_t j = 0; j < width; j += kLanes<T>) {
      const size_t at = first * stride + j;
      Vector<T> total[kBlock<T>] = {};
      for (const Addend<T>* addend = sum.begin; addend != sum.end; ++addend) {
        MATRL_UNROLL
        for (size_t i = 0; i < kBlock<T>; ++i) {
          total[i] += addend->weight * load<T>(addend->data + at + i * stride);
        }
      }
      T* target = out.data + at;
      MATRL_UNROLL
      for (size_t i = 0; i < kBlock<T>; ++i) store<T>(target + i * stride, total[i]);
    }
    shift_block(out, first, sum.shift);
  });
}

template <class T>
Matrix<T> scaled(Workspace& workspace, const Matrix<T>& M, double factor, double shift = 0) {
  Matrix<T> out(workspace, M.rows, M.columns);
  combine(workspace, out, sum_of<T>({{factor, M}}, shift));
  return out;
}

// Marks a result that does not exist. It spreads to whatever is computed from it.
template <class T>
void fill_with_nan(Workspace& workspace, const Matrix<T>& M) {
  for_rows(workspace, M, [&](size_t i) { std::fill_n(M[i], M.padded_columns(), T(kNaN)); });
}

// The sum of the products of corresponding entries.
template <class T>
double dot(Workspace& workspace, const Matrix<T>& A, const Matrix<T>& B) {
  const size_t blocks = A.padded_rows() / kBlock<T>, width = A.padded_columns();
  const Scratch<double> parts(workspace, blocks);
  for_blocks<T>(workspace, A.rows, [&](size_t first) {
    Vector<T> sums[4] = {};
    for (size_t j = 0; j < width; j += kLanes<T>) {
      MATRL_UNROLL
      for (size_t i = 0; i < kBlock<T>; ++i) {
        sums[i % 4] += load<T>(A[first + i] + j) * load<T>(B[first + i] + j);
      }
    }
    parts[first / kBlock<T>] = sum_of_lanes<T>((sums[0] + sums[1]) + (sums[2] + sums[3]));
  });
  double total = 0;
  for (size_t block = 0; block < blocks; ++block) total += parts[block];
  workspace.team.wait();
  return total;
}

template <class T>
double norm(Workspace& workspace, const Matrix<T>& M) {
  return std::sqrt(dot(workspace, M, M));
}

template <class T>
Matrix<T> transposed(Workspace& workspace, const Matrix<T>& M) {
  Matrix<T> out(workspace, M.columns, M.rows);
  for_blocks<T>(workspace, M.rows, [&](size_t first) {
    for (size_t i = first; i < first + kBlock<T>; i += kLanes<T>) {
      for (size_t j = 0; j < M.padded_columns(); j += kLanes<T>) {
        Square<T>(M[i] + j, M.stride).transpose().write(out[j] + i, out.stride);
      }
    }
  });
  return out;
}

// Sets the square at (i, j) of `out` to factor (M + parity M^T), and its mirror image to match.
template <class T>
MATRL_INLINE void fold_square(const Matrix<T>& out, const Matrix<T>& M, size_t i, size_t j,
                              T parity, T factor) {
  const size_t stride = M.stride;
  const T* own = M[i] + j;
  T *target = out[i] + j, *image = out[j] + i;
  Square<T> square(M[j] + i, stride);
  square.transpose();
  MATRL_UNROLL
  for (size_t k = 0; k < kLanes<T>; ++k) {
    square.rows[k] = factor * (load<T>(own + k * stride) + parity * square.rows[k]);
  }
  square.write(target, stride);
  if (i == j) return;
  MATRL_UNROLL
  for (size_t k = 0; k < kLanes<T>; ++k) square.rows[k] *= parity;
  square.transpose().write(image, stride);
}

// out = factor (M + parity M^T), for a parity of 1 or -1. `out` may be M.
template <class T>
void fold(Workspace& workspace, const Matrix<T>& out, const Matrix<T>& M, double parity,
          double factor) {
  for_blocks<T>(workspace, M.rows, [&](size_t first) {
    for (size_t i = first; i < first + kBlock<T>; i += kLanes<T>) {
      for (size_t j = 0; j <= i; j += kLanes<T>) {
        fold_square(out, M, i, j, static_cast<T>(parity), static_cast<T>(factor));
      }
    }
  });
}

}  // namespace matrl::MATRL_SET
