// Whole powers of Hermitian matrices by repeated squaring, after an inverse if they are negative.
#pragma once

#include "inverses.h"
#include "lane_factors.h"
#include "survey.h"

namespace matrl::MATRL_SET {

// Up to this size a real matrix would be largely padding, so each lane takes one instead.
constexpr size_t kMostRaisedInLanes = 12;
// Beyond this size, LAPACK inverts an indefinite matrix faster than plain elimination does.
constexpr size_t kMostEliminated = 96;

// Goes through the exponent's bits, from the second highest down.
template <class Square, class Multiply>
MATRL_INLINE void by_squaring(int exponent, Square square, Multiply multiply_by_base) {
  const unsigned size = static_cast<unsigned>(std::abs(exponent));
  unsigned bit = 1;
  while (bit <= size / 2) bit *= 2;
  while (bit /= 2) {
    square();
    if (size & bit) multiply_by_base();
  }
}

// One member in each lane, in float64.
template <class Entry>
class LanePower {
  using N = Numbers<Entry>;

 public:
  LanePower(Workspace& workspace, const WholePower<Entry>& call)
      : call_(call),
        n_(call.matrices.rows),
        base_(workspace, n_, n_),
        power_(workspace, n_, n_),
        spare_(workspace, n_, n_),
        pivots_(workspace, n_) {}

  // Calls judge(member, sizes) for each lane, of which the last may lie beyond the batch.
  template <class Judge>
  void raise(size_t group, Judge judge) {
    read(group);
    Doubles condition = {};
    if (call_.exponent < 0) {
      condition = squared_norm(base_[0], n_ * n_);
      invert();
      condition = square_root(condition * squared_norm(base_[0], n_ * n_));
    }
    const Vectors<N>* result = &base_;
    auto multiply_by = [&](const Vectors<N>& factor) {
      multiply(*result, factor);
      result = &power_;
    };
    by_squaring(call_.exponent, [&] { multiply_by(*result); }, [&] { multiply_by(base_); });
    Members(call_.out.strided(), group).fill([&](size_t i, size_t j) { return (*result)[i][j]; });

    const Doubles norm = square_root(squared_norm((*result)[0], n_ * n_));
    for (size_t lane = 0; lane < kLanes<double>; ++lane) {
      judge(group * kLanes<double> + lane, PowerSizes{condition[lane], norm[lane]});
    }
  }

  // The product rule, along the Hermitian part of the direction.
  void differentiate(Workspace& workspace, const Stack<const Entry>& direction, size_t group) {
    const Vectors<N> step(workspace, n_, n_), change(workspace, n_, n_);
    auto set_change = [&](auto term) {
      spare_.set_sums(n_, term);
      change.set([&](size_t i, size_t j) { return hermitian_at(spare_, i, j); });
    };
    read(group);
    const Members G(direction.strided(), group);
    change.set([&](size_t i, size_t j) { return G.hermitian_at(i, j); });
    if (call_.exponent < 0) {
      invert();
      step.set_sums(n_, [&](size_t i, size_t j, size_t k) { return base_[i][k] * change[k][j]; });
      set_change([&](size_t i, size_t j, size_t k) { return -(step[i][k] * base_[k][j]); });
    }
    step.set([&](size_t i, size_t j) { return change[i][j]; });
    power_.set([&](size_t i, size_t j) { return base_[i][j]; });
    const Doubles two = Doubles{} + 2;
    by_squaring(
        call_.exponent,
        [&] {
          set_change(
              [&](size_t i, size_t j, size_t k) { return power_[i][k] * change[k][j] * two; });
          multiply(power_, power_);
        },
        [&] {
          set_change([&](size_t i, size_t j, size_t k) {
            return change[i][k] * base_[k][j] + power_[i][k] * step[k][j];
          });
          multiply(power_, base_);
        });
    Members(call_.out.strided(), group).fill([&](size_t i, size_t j) { return change[i][j]; });
  }

 private:
  void read(size_t group) {
    const Members A(call_.matrices.strided(), group);
    for (size_t i = 0; i < n_; ++i) {
      for (size_t j = 0; j <= i; ++j) {
        base_[i][j] = A.hermitian_at(i, j), base_[j][i] = conjugate(base_[i][j]);
      }
      base_[i][i] = base_[i][i] + from_real<N>(Doubles{} + call_.damping);
    }
  }

  void invert() {
    const Mask is_definite = invert_definite();
    if (any(~is_definite)) {
      invert_in_lanes(spare_[0], base_[0], pivots_.data(), n_);
      power_.set(
          [&](size_t i, size_t j) { return choose(is_definite, power_[i][j], spare_[i][j]); });
    }
    std::swap(base_, power_);
  }

  // A = L D L^H, so `power_` becomes L^-H D^-1 L^-1, which is exactly Hermitian. Returns the lanes
  // in which D is positive, since only there is it stable without pivoting.
  Mask invert_definite() {
    const Vectors<N>&L = spare_, &X = power_;
    Mask is_definite = ~Mask{};
    // L's diagonal holds D^-1, and its upper triangle holds D L^H.
    for (size_t i = 0; i < n_; ++i) {
      for (size_t j = 0; j <= i; ++j) {
        N entry = base_[i][j];
        for (size_t k = 0; k < j; ++k) entry = entry - L[i][k] * L[k][j];
        if (j < i) {
          L[j][i] = conjugate(entry), L[i][j] = entry * real_part(L[j][j]);
        } else {
          is_definite &= real_part(entry) > 0;
          L[i][i] = from_real<N>(1 / real_part(entry));
        }
      }
      if (!any(is_definite)) return is_definite;
    }
    // Column j of L^-1 replaces row j of the upper triangle.
    for (size_t j = 0; j < n_; ++j) {
      for (size_t i = j + 1; i < n_; ++i) {
        N entry = -L[i][j];
        for (size_t k = j + 1; k < i; ++k) entry = entry - L[i][k] * L[j][k];
        L[j][i] = entry;
      }
    }
    for (size_t i = 0; i < n_; ++i) {
      for (size_t k = i + 1; k < n_; ++k) L[k][i] = conjugate(L[i][k]) * real_part(L[k][k]);
      for (size_t j = 0; j <= i; ++j) {
        N entry = j < i ? L[j][i] * real_part(L[i][i]) : L[i][i];
        for (size_t k = i + 1; k < n_; ++k) entry = entry + L[k][i] * L[j][k];
        X[j][i] = conjugate(entry), X[i][j] = j < i ? entry : from_real<N>(real_part(entry));
      }
    }
    return is_definite;
  }

  // `power_` becomes the product of two Hermitian matrices that commute. It may be one of them.
  void multiply(const Vectors<N>& left, const Vectors<N>& right) {
    for (size_t i = 0; i < n_; ++i) {
      for (size_t j = 0; j < i; ++j) {
        spare_[i][j] = inner_product(right[j], left[i], n_);
        spare_[j][i] = conjugate(spare_[i][j]);
      }
      spare_[i][i] = from_real<N>(real_part(inner_product(right[i], left[i], n_)));
    }
    std::swap(power_, spare_);
  }

  const WholePower<Entry>& call_;
  const size_t n_;
  Vectors<N> base_, power_, spare_;
  const Scratch<N> pivots_;
};

template <class T>
PowerSizes raise_one(Workspace& workspace, const WholePower<T>& call, size_t member) {
  const size_t n = call.matrices.rows;
  Matrix<T> base = read<T>(workspace, call.matrices[member], n, n);
  if (call.damping > 0) combine(workspace, base, sum_of<T>({{1, base}}, call.damping));
  PowerSizes sizes{};
  if (call.exponent < 0) {
    Matrix<T> X = spd_inverse(workspace, base);
    sizes.norm = norm(workspace, X);
    if (std::isnan(sizes.norm) && n <= kMostEliminated) {
      X = inverse(workspace, base);
      sizes.norm = norm(workspace, X);
    }
    sizes.condition = sizes.norm * norm(workspace, base);
    if (std::isnan(sizes.norm)) return sizes;
    base = std::move(X);
  }
  Matrix<T> X = base.view();
  by_squaring(
      call.exponent, [&] { X = product(workspace, X, X, Shape::kSymmetric); },
      [&] { X = product(workspace, X, base, Shape::kSymmetric); });
  if (call.exponent < -1) sizes.norm = norm(workspace, X);
  write(workspace, X, call.out[member]);
  return sizes;
}

}  // namespace matrl::MATRL_SET
