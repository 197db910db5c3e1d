// Cholesky factors and inverses. A matrix that has none gives NaN.
#pragma once

#include <numeric>

#include "products.h"

namespace matrl::MATRL_SET {

// target -= weight * source, in the vectors that hold the columns from `begin` up to `end`.
template <class T>
MATRL_INLINE void subtract_row(T* target, T weight, const T* source, size_t begin, size_t end) {
  for (size_t j = begin / kLanes<T> * kLanes<T>; j < end; j += kLanes<T>) {
    store<T>(target + j, load<T>(target + j) - weight * load<T>(source + j));
  }
}

template <class T>
MATRL_INLINE void scale_row(T* row, T factor, size_t begin, size_t end) {
  for (size_t j = begin / kLanes<T> * kLanes<T>; j < end; j += kLanes<T>) {
    store<T>(row + j, load<T>(row + j) * factor);
  }
}

// Runs `work` on one thread. If it returns false, M becomes NaN.
template <class T, class Work>
void on_one_thread(Workspace& workspace, const Matrix<T>& M, Work work) {
  if (workspace.team.rank == 0 && !work()) {
    std::fill_n(M.data, M.padded_rows() * M.stride, T(kNaN));
  }
  workspace.team.wait();
}

// Cholesky's elimination. It turns the upper triangle of R, which holds a symmetric matrix, into
// the factor with R^T R equal to that matrix.
//
// Blocks of columns are dealt out to a team's threads, and so each stays in one cache. A block of
// rows needs from the others only the columns that end in its own part of the diagonal.
template <class T>
class Cholesky {
  // A block's side holds whole tiles, and whole cache lines.
  static constexpr size_t kSide =
      std::lcm(std::lcm(kTileVectors * kLanes<T>, kTileRows), 64 / sizeof(T));

 public:
  Cholesky(Team team, const Matrix<T>& R) : team_(team), R_(R) {}

  // Whether the matrix is positive definite. The same steps turn `inverse`, if there is one, from
  // the identity into the lower triangular R^-T.
  bool run(const Matrix<T>* inverse = nullptr) const {
    const size_t n = R_.rows;
    bool definite = true;
    if (owns(0)) factor_block(0);
    for (size_t top = 0; top < n; top += kSide) {
      team_.wait();
      if (std::isnan(R_[top][top])) {
        definite = false;
        break;
      }
      for (size_t column = top + kSide; column < n; column += kSide) {
        if (!owns(column)) continue;
        substitute_block(R_, top, column, /*is_lower=*/false);
        // The next diagonal block is factored at once, so that the other threads need not wait.
        if (column == top + kSide) factor_block(column);
      }
      for (size_t column = 0; inverse && column <= top; column += kSide) {
        if (owns(column)) substitute_block(*inverse, top, column, /*is_lower=*/true);
      }
    }
    team_.wait();
    return definite;
  }

 private:
  bool owns(size_t column) const { return column / kSide % team_.size == team_.rank; }
  size_t end_of_block(size_t start) const { return std::min(R_.rows, start + kSide); }

  // Factors a block on the diagonal. A NaN in its first entry tells the team that it has no factor.
  void factor_block(size_t top) const {
    const size_t end = end_of_block(top);
    for (size_t first = top; first < end; first += kTileRows) {
      if (factor_rows(first, end)) continue;
      R_[top][top] = T(kNaN);
      return;
    }
  }

  bool factor_rows(size_t first, size_t end) const {
    const size_t stride = R_.stride, below = std::min(end, first + kTileRows);
    if (first) subtract_earlier_rows(R_, first, first, end, /*is_lower=*/false);
    T* const r = R_.data;
    for (size_t k = first; k < below; ++k) {
      const T pivot = r[k * stride + k];
      if (!(pivot > 0 && pivot < kInfinity)) return false;
      // The row is scaled last, so that the next pivot does not wait for a square root.
      const T inverse = 1 / pivot, factor = 1 / std::sqrt(pivot);
      for (size_t i = k + 1; i < below; ++i) {
        subtract_row(r + i * stride, r[k * stride + i] * inverse, r + k * stride, first, end);
      }
      scale_row(r + k * stride, factor, first, end);
    }
    return true;
  }

  // Solves with R^T for one block of M, whose earlier rows are done.
  void substitute_block(const Matrix<T>& M, size_t top, size_t begin, bool is_lower) const {
    const size_t stride = R_.stride;
    const T* const r = R_.data;
    T* const m = M.data;
    for (size_t first = top; first < end_of_block(top); first += kTileRows) {
      const size_t below = std::min(R_.rows, first + kTileRows);
      const size_t end = std::min(end_of_block(begin), is_lower ? below : R_.rows);
      if (first) {
        subtract_earlier_rows(M, first, begin, is_lower ? std::min(end, first) : end, is_lower);
      }
      for (size_t k = first; k < below; ++k) {
        scale_row(m + k * stride, 1 / r[k * stride + k], begin, end);
        for (size_t i = k + 1; i < below; ++i) {
          subtract_row(m + i * stride, r[k * stride + i], m + k * stride, begin, end);
        }
      }
    }
  }

  void subtract_earlier_rows(const Matrix<T>& M, size_t first, size_t begin, size_t end,
                             bool is_lower) const {
    constexpr size_t W = kLanes<T>;
    const Addend<T> own(1, M);
    for (size_t column = begin / W * W; column < end; column += kTileVectors * W) {
      const Panel<T> panel{M.data + column, M.stride, is_lower ? column : 0, first};
      with_constant<kTileVectors>((end - column + W - 1) / W, [&](auto count) {
        multiply_tile<T, count()>(Left<T>::transpose_of(R_), panel, -1, {&own, &own + 1}, M, first,
                                  column);
      });
    }
  }

  const Team team_;
  const Matrix<T>& R_;
};

// Whether every eigenvalue of A is above `floor`.
template <class T>
bool is_above(Workspace& workspace, const Matrix<T>& A, double floor) {
  return Cholesky<T>(workspace.team, scaled(workspace, A, 1, -floor)).run();
}

// L^-1, where A = L L^T and L is lower triangular.
template <class T>
Matrix<T> inverse_factor(Workspace& workspace, const Matrix<T>& A) {
  const Matrix<T> R = scaled(workspace, A, 1);
  Matrix<T> G(workspace, A.rows, A.rows);
  combine(workspace, G, sum_of<T>({}, 1));
  const bool definite = Cholesky<T>(workspace.team, R).run(&G);
  on_one_thread(workspace, G, [&] { return definite; });
  return G;
}

template <class T>
Matrix<T> spd_inverse(Workspace& workspace, const Matrix<T>& A) {
  Matrix<T> G = inverse_factor(workspace, A);
  if (std::isnan(G[0][0])) {
    // Every thread must have read that entry before its memory is used again.
    workspace.team.wait();
    return G;
  }
  Left<T> left = Left<T>::transpose_of(G);
  left.is_upper = true;
  return product(workspace, left, G, Shape::kSymmetric);
}

// Reduces U to an upper triangle by elimination with row pivoting, and does the same to X.
template <class T>
bool eliminate(const Matrix<T>& U, const Matrix<T>& X) {
  const size_t n = U.rows, width = U.padded_columns();
  for (size_t k = 0; k < n; ++k) {
    size_t best = k;
    for (size_t i = k; i < n; ++i) {
      if (std::abs(U[i][k]) > std::abs(U[best][k])) best = i;
    }
    if (!(std::abs(U[best][k]) > 0)) return false;
    if (best != k) {
      std::swap_ranges(U[k], U[k] + width, U[best]);
      std::swap_ranges(X[k], X[k] + width, X[best]);
    }
    for (size_t i = k + 1; i < n; ++i) {
      const T ratio = U[i][k] / U[k][k];
      subtract_row(U[i], ratio, U[k], k, n);
      subtract_row(X[i], ratio, X[k], 0, n);
    }
  }
  return true;
}

// The inverse of any square matrix. As on torch, it solves with the transpose, which keeps X A near
// I.
template <class T>
Matrix<T> inverse(Workspace& workspace, const Matrix<T>& A) {
  const size_t n = A.rows;
  const Matrix<T> U = transposed(workspace, A), X(workspace, n, n);
  combine(workspace, X, sum_of<T>({}, 1));
  on_one_thread(workspace, X, [&] {
    if (!eliminate(U, X)) return false;
    for (size_t i = n; i--;) {
      scale_row(X[i], 1 / U[i][i], 0, n);
      for (size_t above = 0; above < i; ++above) subtract_row(X[above], U[above][i], X[i], 0, n);
    }
    return true;
  });
  return transposed(workspace, X);
}

}  // namespace matrl::MATRL_SET
