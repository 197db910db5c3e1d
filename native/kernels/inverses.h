// Cholesky factors and inverses. A matrix that has none gives NaN.
//
// Each row depends on the ones before it, so at most two threads of a team do the work.
#pragma once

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

// Cholesky's elimination, a tile of rows at a time. It turns the upper triangle of R, which holds a
// symmetric matrix, into the factor with R^T R equal to that matrix.
template <class T>
class Cholesky {
 public:
  explicit Cholesky(const Matrix<T>& R) : R_(R) {}

  // Whether the matrix is positive definite.
  bool run() const {
    for (size_t first = 0; first < R_.rows; first += kTileRows) {
      if (!factor_rows(first)) return false;
    }
    return true;
  }

  bool factor_rows(size_t first) const {
    const size_t n = R_.rows, stride = R_.stride, end = std::min(n, first + kTileRows);
    if (first) subtract_earlier_rows(R_, first, first, n, /*is_lower=*/false);
    T* const r = R_.data;
    for (size_t k = first; k < end; ++k) {
      const T pivot = r[k * stride + k];
      if (!(pivot > 0 && pivot < kInfinity)) return false;
      // The row is scaled last, so that the next pivot does not wait for a square root.
      const T inverse = 1 / pivot, factor = 1 / std::sqrt(pivot);
      for (size_t i = k + 1; i < end; ++i) {
        subtract_row(r + i * stride, r[k * stride + i] * inverse, r + k * stride, first, n);
      }
      scale_row(r + k * stride, factor, first, n);
    }
    return true;
  }

  // The same steps turn G, which holds the identity, into the lower triangular R^-T.
  void invert_rows(const Matrix<T>& G, size_t first) const {
    const size_t stride = R_.stride, end = std::min(R_.rows, first + kTileRows);
    if (first) subtract_earlier_rows(G, first, 0, first, /*is_lower=*/true);
    const T* const r = R_.data;
    T* const g = G.data;
    for (size_t k = first; k < end; ++k) {
      scale_row(g + k * stride, 1 / r[k * stride + k], 0, end);
      for (size_t i = k + 1; i < end; ++i) {
        subtract_row(g + i * stride, r[k * stride + i], g + k * stride, 0, end);
      }
    }
  }

 private:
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

  const Matrix<T>& R_;
};

// Whether every eigenvalue of A is above `floor`.
template <class T>
bool is_above(Workspace& workspace, const Matrix<T>& A, double floor) {
  const Matrix<T> R = scaled(workspace, A, 1, -floor);
  on_one_thread(workspace, R, [&] { return Cholesky<T>(R).run(); });
  const bool above = !std::isnan(R[0][0]);
  workspace.team.wait();
  return above;
}

// L^-1, where A = L L^T and L is lower triangular.
template <class T>
Matrix<T> inverse_factor(Workspace& workspace, const Matrix<T>& A) {
  // A second thread inverts these many rows while the first factors the next.
  constexpr size_t kRowsAStage = 32;
  const Matrix<T> R = scaled(workspace, A, 1);
  Matrix<T> G(workspace, A.rows, A.rows);
  combine(workspace, G, sum_of<T>({}, 1));
  const Cholesky<T> cholesky(R);
  const Team team = workspace.team;
  bool definite = true;
  for (size_t stage = 0; stage < A.rows; stage += kRowsAStage) {
    const size_t end = std::min(A.rows, stage + kRowsAStage);
    for (size_t first = stage; team.rank == 0 && first < end; first += kTileRows) {
      definite = definite && cholesky.factor_rows(first);
    }
    team.wait();
    for (size_t first = stage; team.rank == team.size - 1 && first < end; first += kTileRows) {
      cholesky.invert_rows(G, first);
    }
  }
  team.wait();
  on_one_thread(workspace, G, [&] { return definite; });
  return G;
}

template <class T>
Matrix<T> spd_inverse(Workspace& workspace, const Matrix<T>& A) {
  const Matrix<T> G = inverse_factor(workspace, A);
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

// Of any square matrix. As on torch, it solves with the transpose, which keeps X A near I.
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
