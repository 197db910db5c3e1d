// Puts the largest features of a graded matrix first.
//
// Householder's reduction keeps a graded matrix's small eigenvalues only in that order. LAPACK
// makes up for part of the loss by sweeping in either direction, which lanes cannot.
#pragma once

#include <numeric>

#include "lanes.h"
#include "tridiagonal.h"
#include "workspace.h"

namespace matrl::MATRL_SET {

template <class T>
class Grading {
  // A diagonal that varies by less than this is left as it is.
  static constexpr T kLeastRange = 16;

 public:
  Grading(Workspace& workspace, size_t n)
      : n_(n), orders_(workspace, n * kLanes<T>), row_(workspace, n) {}

  // Reorders the lanes of the triangle that need it, reading their upper triangles again.
  void sort(const Group<const T>& group, const Triangle<Vector<T>>& triangle) {
    for (size_t lane = 0; lane < kLanes<T>; ++lane) {
      const T* A = group.members[lane];
      T* const sizes = row_.data();
      for (size_t i = 0; i < n_; ++i) sizes[i] = std::abs(A[i * n_ + i]);
      const auto [least, most] = std::minmax_element(sizes, sizes + n_);
      sorted_[lane] = *most > kLeastRange * *least;
      if (!sorted_[lane]) continue;
      // Counting, unlike a sort, has no branches to mispredict. A NaN leaves some valid order.
      size_t* order = &orders_[lane * n_];
      std::iota(order, order + n_, size_t{0});
      for (size_t i = 0; i < n_; ++i) {
        size_t place = 0;
        for (size_t k = 0; k < n_; ++k)
          place += (sizes[k] > sizes[i]) | (sizes[k] == sizes[i] && k < i);
        order[place] = i;
      }
      for (size_t i = 0; i < n_; ++i) {
        T* const entries = reinterpret_cast<T*>(triangle[i]) + lane;
        for (size_t j = i, n = n_; j < n; ++j) {
          entries[j * kLanes<T>] = A[std::min(order[i] * n + order[j], order[j] * n + order[i])];
        }
      }
    }
  }

  // Puts the entries of the first `members` lanes' eigenvectors back in the caller's order.
  void restore(const Group<T>& group, size_t members) const {
    const size_t n = n_;
    T* const copy = row_.data();
    for (size_t lane = 0; lane < members; ++lane) {
      if (!sorted_[lane]) continue;
      const size_t* order = &orders_[lane * n];
      for (T* row = group.members[lane]; row < group.members[lane] + n * n; row += n) {
        std::copy_n(row, n, copy);
        for (size_t j = 0; j < n; ++j) row[order[j]] = copy[j];
      }
    }
  }

 private:
  const size_t n_;
  Scratch<size_t> orders_;
  Scratch<T> row_;
  bool sorted_[kLanes<T>] = {};
};

}  // namespace matrl::MATRL_SET
