// Householder reflectors that turn a few long rows into a triangle, and their compact WY form.
//
// Reflector j is I - tau_j v_j v_j^T, and their product is I - V T V^T with T upper triangular
// (Schreiber and Van Loan, 1989). These are the steps of LAPACK's gelq2 and larft.
#pragma once

#include "kernels.h"
#include "matrix.h"
#include "triangle.h"

namespace matrl::MATRL_SET {

template <class T>
class PanelFactors {
  static constexpr size_t W = kLanes<T>, kRows = Band::kWidth;
  // One pass over a reflector serves this many rows.
  static constexpr size_t kRowsAPass = 8;
  // The matrix has a norm near 1, so a row whose squares sum to less than this is zero.
  static constexpr double kLeastSquares = std::is_same_v<T, float> ? 1e-60 : kVanishing;

 public:
  // Factors the columns of `rows` from `begin` on, which become the v_j. Both ends are multiples of
  // the number of rows.
  PanelFactors(const Matrix<T>& rows, size_t begin) : rows_(rows), begin_(begin) {
    for (size_t j = 0; j < kRows; ++j) {
      for (size_t i = 0; i < j; ++i) triangle[j][i] = std::exchange(rows[j][begin + i], T{0});
      make_reflector(j);
      for (size_t first = 0; first < kRows; first += kRowsAPass) reflect(j, first);
    }
    form_compact();
  }

  // What the rows are reflected to: a lower triangle.
  T triangle[kRows][kRows] = {};
  // T^T, in row order.
  T compact[kRows * kRows];

 private:
  // The norm is summed in float64, since the reflector is only as orthogonal as that is exact.
  void make_reflector(size_t j) {
    constexpr size_t kHalf = kLanes<double>;
    T* const x = rows_[j] + begin_;
    const size_t length = rows_.columns - begin_;
    const double head = std::exchange(x[j], T{0});
    Doubles even = {}, odd = {};
    for (size_t at = 0; at < length; at += 2 * kHalf) {
      const Doubles first = load<double>(x + at), second = load<double>(x + at + kHalf);
      even += first * first, odd += second * second;
    }
    const double tail = sum_of_lanes<double>(even + odd);
    const bool needed = tail > kLeastSquares;
    const double image = needed ? -with_sign_of(square_root(head * head + tail), head) : head;
    const double factor = needed ? 1 / (head - image) : 0;
    for (size_t at = 0; at < length; at += kHalf) {
      store<double>(x + at, factor * load<double>(x + at));
    }
    x[j] = 1;
    taus_[j] = static_cast<T>(needed ? (image - head) / image : 0);
    triangle[j][j] = static_cast<T>(image);
  }

  // Multiplies some rows by v_j. For the earlier rows that gives V^T V, and the later ones are then
  // reflected.
  void reflect(size_t j, size_t first) {
    const size_t end = rows_.columns, stride = rows_.stride;
    const T* const v = rows_[j];
    T* const top = rows_[first];
    Vector<T> totals[kRowsAPass] = {};
    for (size_t at = begin_; at < end; at += W) {
      const Vector<T> own = load<T>(v + at);
      MATRL_UNROLL
      for (size_t k = 0; k < kRowsAPass; ++k) totals[k] += own * load<T>(top + k * stride + at);
    }
    T* const products = compact + j * kRows + first;
    MATRL_UNROLL
    for (size_t k = 0; k < kRowsAPass; ++k)
      products[k] = static_cast<T>(sum_of_lanes<T>(totals[k]));
    for (size_t k = std::max(first, j + 1) - first; k < kRowsAPass; ++k) {
      const T weight = taus_[j] * products[k];
      T* const row = top + k * stride;
      for (size_t at = begin_; at < end; at += W) {
        store<T>(row + at, load<T>(row + at) - weight * load<T>(v + at));
      }
    }
  }

  // Row j of T^T is tau_j (e_j - the sum over i < j of (v_j . v_i) times row i).
  void form_compact() {
    for (size_t j = 0; j < kRows; ++j) {
      T* const own = compact + j * kRows;
      double row[kRows] = {};
      row[j] = 1;
      for (size_t i = 0; i < j; ++i) {
        const double weight = own[i];
        for (size_t k = 0; k < kRows; ++k) row[k] -= weight * compact[i * kRows + k];
      }
      copy_row(row, kRows, taus_[j], own);
    }
  }

  T taus_[kRows];
  const Matrix<T>& rows_;
  const size_t begin_;
};

}  // namespace matrl::MATRL_SET
