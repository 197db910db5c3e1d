// The singular value decomposition of small matrices, with one in each vector lane.
//
// It is Hestenes' one-sided Jacobi method: see Demmel and Veselic, "Jacobi's method is more
// accurate than QR" (1992). Let B be A or its adjoint, whichever is tall. Rotations R make its
// columns orthogonal, so that B R = L diag(s). For two columns with squared norms a and b and inner
// product g, the rotation has
//
//   t = 2 g sign(b - a) / (|b - a| + sqrt((b - a)^2 + 4 |g|^2)), cosine = 1 / sqrt(1 + |t|^2)
//
// L comes from Householder's QR of B R, and not from dividing by s. That keeps it orthonormal at
// any rank, and gives the rest of a full basis.
#pragma once

#include "numbers.h"

namespace matrl::MATRL_SET {

template <class Entry>
class LaneSvd {
  using N = Numbers<Entry>;
  // Six to ten sweeps are usual.
  static constexpr size_t kMostSweeps = 60;
  // A column with a smaller squared norm is far below the rounding of the largest entry.
  static constexpr double kNegligible = 0x1p-140;

 public:
  LaneSvd(Workspace& workspace, const Svd<Entry>& call)
      : call_(call),
        is_wide_(call.matrices.rows < call.matrices.columns),
        m_(std::max(call.matrices.rows, call.matrices.columns)),
        n_(std::min(call.matrices.rows, call.matrices.columns)),
        has_vectors_(call.left.data || call.unitary.data),
        basis_size_(std::max({n_, call.left.columns, call.right_adjoint.rows})),
        B_(workspace, n_, m_),
        L_(workspace, basis_size_, m_),
        R_(workspace, n_, n_),
        values_(workspace, n_),
        cosines_(workspace, n_),
        sines_(workspace, n_),
        taus_(workspace, n_) {}

  // Whether every member was finite, and converged.
  bool decompose(size_t group) {
    const Members<const Entry> A(call_.matrices, group);
    for (size_t j = 0; j < n_; ++j) {
      for (size_t i = 0; i < m_; ++i) B_[j][i] = is_wide_ ? conjugate(A.at(j, i)) : A.at(i, j);
    }
    const Doubles scale = normalise(B_[0], n_ * m_);
    R_.set_to_identity();
    size_t sweeps = 0;
    while (sweeps < kMostSweeps && sweep()) ++sweeps;
    sort();
    for (size_t k = 0; k < n_; ++k) values_[k] = square_root(values_[k]) * scale;
    if (has_vectors_) form_left_vectors();
    write(group);
    return sweeps < kMostSweeps && !any(scale != scale);
  }

 private:
  // Leaves the columns' squared norms in `values_`. Returns whether it rotated any.
  bool sweep() {
    // The squared cosine up to which two columns count as orthogonal.
    const double orthogonal =
        sizeof(RealOf<Entry>) == sizeof(float) ? 0x1p-60 : 0x1p-104 * static_cast<double>(m_);
    for (size_t k = 0; k < n_; ++k) values_[k] = squared_norm(B_[k], m_);
    bool rotated = false;
    // Pairs with one sum of indices share no column. Their rotations are found together, so that
    // the square roots and divisions overlap.
    for (size_t sum = 1; sum + 2 < 2 * n_; ++sum) {
      const size_t first = sum < n_ ? 0 : sum - n_ + 1, end = (sum + 1) / 2;
      for (size_t p = first; p < end; ++p) sines_[p] = inner_product(B_[p], B_[sum - p], m_);
      Mask turns = {};
      for (size_t p = first; p < end; ++p) {
        const Doubles a = values_[p], b = values_[sum - p], gap = b - a;
        const Doubles size = squared_size(sines_[p]);
        const Mask needed = (size > orthogonal * a * b) & (a > kNegligible) & (b > kNegligible);
        const Doubles root = with_sign_of(square_root(gap * gap + 4 * size), gap);
        const Doubles ratio = needed ? 2 / (gap + root) : Doubles{};
        cosines_[p] = 1 / square_root(1 + ratio * ratio * size);
        sines_[p] = sines_[p] * (ratio * cosines_[p]);
        values_[p] = a - ratio * size, values_[sum - p] = b + ratio * size;
        turns |= needed;
      }
      if (!any(turns)) continue;
      rotated = true;
      for (size_t p = first; p < end; ++p) {
        turn(B_[p], B_[sum - p], m_, cosines_[p], sines_[p]);
        if (has_vectors_) turn(R_[p], R_[sum - p], n_, cosines_[p], sines_[p]);
      }
    }
    return rotated;
  }

  static MATRL_INLINE void turn(N* first, N* second, size_t length, Doubles cosine, N sine) {
    for (size_t i = 0; i < length; ++i) {
      const N x = first[i], y = second[i];
      first[i] = x * cosine - y * conjugate(sine);
      second[i] = y * cosine + x * sine;
    }
  }

  // Largest first. Each swap is a quarter turn, so that the determinant of R stays 1.
  void sort() {
    for (size_t p = 0; p < n_; ++p) {
      for (size_t q = p + 1; q < n_; ++q) {
        const Doubles a = values_[p], b = values_[q], zero = {}, one = zero + 1;
        const Mask swaps = a < b;
        if (!any(swaps)) continue;
        values_[p] = swaps ? b : a, values_[q] = swaps ? a : b;
        if (!has_vectors_) continue;
        const Doubles cosine = swaps ? zero : one;
        turn(B_[p], B_[q], m_, cosine, from_real<N>(one - cosine));
        turn(R_[p], R_[q], n_, cosine, from_real<N>(one - cosine));
      }
    }
  }

  void form_left_vectors() {
    const Doubles one = Doubles{} + 1;
    Doubles determinant = one;
    L_.set_to_identity();
    for (size_t k = 0; k < n_; ++k) {
      const Doubles sign = make_reflector(B_[k] + k, m_ - k, taus_[k]) < 0 ? -one : one;
      for (size_t j = k + 1; j < n_; ++j) {
        apply_reflector(B_[j] + k, conjugate(taus_[k]), B_[k] + k, m_ - k);
      }
      L_[k][k] = from_real<N>(sign);
      determinant *= real_part(taus_[k]) == 0 ? sign : -sign;
    }
    if (call_.proper) {
      L_[n_ - 1][n_ - 1] = L_[n_ - 1][n_ - 1] * determinant;
      values_[n_ - 1] *= determinant;
    }
    for (size_t k = n_; k--;) {
      for (size_t j = k; j < basis_size_; ++j) {
        apply_reflector(L_[j] + k, taus_[k], B_[k] + k, m_ - k);
      }
    }
  }

  void write(size_t group) const {
    const Vectors<N>&U = is_wide_ ? R_ : L_, &V = is_wide_ ? L_ : R_;
    auto fill = [&](const auto& target, auto value_at) {
      if (target.data) Members(target, group).fill(value_at);
    };
    auto sum = [&](auto term) {
      N total = {};
      for (size_t k = 0; k < n_; ++k) total = total + term(k);
      return total;
    };
    fill(call_.values, [&](size_t, size_t k) { return values_[k]; });
    fill(call_.left, [&](size_t i, size_t k) { return U[k][i]; });
    fill(call_.right_adjoint, [&](size_t k, size_t j) { return conjugate(V[k][j]); });
    fill(call_.short_rows, [&](size_t k, size_t j) { return R_[k][j]; });
    fill(call_.unitary, [&](size_t i, size_t j) {
      return sum([&](size_t k) { return U[k][i] * conjugate(V[k][j]); });
    });
    fill(call_.positive, [&](size_t i, size_t j) {
      // Both triangles take the same products, so that it is exactly Hermitian.
      const size_t low = std::min(i, j), high = std::max(i, j);
      const N entry = sum([&](size_t k) { return V[k][low] * conjugate(V[k][high]) * values_[k]; });
      return i == j ? from_real<N>(real_part(entry)) : i < j ? entry : conjugate(entry);
    });
  }

  const Svd<Entry>& call_;
  const bool is_wide_;
  const size_t m_, n_;
  const bool has_vectors_;
  const size_t basis_size_;
  // Each of these holds a matrix's columns.
  const Vectors<N> B_, L_, R_;
  const Scratch<Doubles> values_, cosines_;
  const Scratch<N> sines_, taus_;
};

}  // namespace matrl::MATRL_SET
