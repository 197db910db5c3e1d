// Puts the largest features of a graded matrix first.
//
// Householder's reduction keeps a graded matrix's small eigenvalues only in that order. LAPACK
// makes up for part of the loss by sweeping in either direction, which lanes cannot.
#pragma once

#include <algorithm>
#include <numeric>

#include "kernels.h"
#include "simd.h"
#include "workspace.h"

namespace matrl::MATRL_SET {

// Entry (i, j) of the Hermitian matrix that one triangle of A stands for.
template <class Entry>
MATRL_INLINE Entry hermitian_entry(const Entry* A, size_t n, size_t i, size_t j, bool from_lower) {
  const bool is_stored = from_lower ? i >= j : i <= j;
  const Entry entry = A[is_stored ? i * n + j : j * n + i];
  if constexpr (kIsComplex<Entry>) return is_stored ? entry : std::conj(entry);
  return entry;
}

// The orders of up to one matrix for each lane.
template <class T>
class Grading {
  // A diagonal that varies by less than this is left as it is.
  static constexpr double kLeastRange = 16;
  static constexpr size_t kMostMembers = 32;

 public:
  Grading(Workspace& workspace, size_t n, size_t lanes)
      : n_(n), orders_(workspace, n * lanes), sizes_(workspace, n), row_(workspace, n) {}

  // Which feature goes in each place, or null if the matrix needs no other order.
  const size_t* choose(size_t lane, const T* A) {
    const size_t n = n_;
    double* const sizes = sizes_.data();
    for (size_t i = 0; i < n; ++i) sizes[i] = std::abs(std::real(A[i * n + i]));
    const auto [least, most] = std::minmax_element(sizes, sizes + n);
    sorted_[lane] = *most > kLeastRange * *least;
    if (!sorted_[lane]) return nullptr;
    // Counting, unlike a sort, has no branches to mispredict. A NaN leaves every index in range.
    size_t* order = &orders_[lane * n];
    std::iota(order, order + n, size_t{0});
    for (size_t i = 0; i < n; ++i) {
      size_t place = 0;
      for (size_t k = 0; k < n; ++k) place += k < i ? sizes[k] >= sizes[i] : sizes[k] > sizes[i];
      order[place] = i;
    }
    return order;
  }

  // Puts the entries of each eigenvector back in the caller's order.
  void restore(size_t lane, T* rows) const {
    if (!sorted_[lane]) return;
    const size_t n = n_, *order = &orders_[lane * n];
    T* const copy = row_.data();
    for (T* row = rows; row < rows + n * n; row += n) {
      std::copy_n(row, n, copy);
      for (size_t j = 0; j < n; ++j) row[order[j]] = copy[j];
    }
  }

 private:
  const size_t n_;
  Scratch<size_t> orders_;
  Scratch<double> sizes_;
  Scratch<T> row_;
  bool sorted_[kMostMembers] = {};
};

}  // namespace matrl::MATRL_SET
