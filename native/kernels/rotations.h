// The implicit QR iteration on tridiagonal matrices, with one in each lane.
//
// It is the symmetric QR step with Wilkinson's shift: see Golub and Van Loan, Matrix Computations,
// 8.3.5. With d the diagonal, e the subdiagonal, and c and s the last rotation's, row i takes
//
//   f = s e[i], b = c e[i], r = hypot(f, g), s = f / r, c = g / r, e[i - 1] = r
//   t = (d[i + 1] - (d[i] - p)) s + 2 c b, d[i] += s t - p, p = s t, g = c t - b
//
// starting from s = c = 1, p = 0 and g = d[0] - shift. These are the recurrences of EISPACK's
// imtql2, run from the top down.
//
// Each lane shifts by its own lowest unconverged eigenvalue, so none waits for another, and no
// member's result depends on its neighbours. The rotations are logged, to be applied afterwards.
#pragma once

#include "eigenvectors.h"
#include "lanes.h"

namespace matrl::MATRL_SET {

// Entry i of a part is at i * P + part. The parts are worked on side by side, which hides the
// latency of the square root and the division in each rotation.
template <class T, size_t P = kParts<T>>
class QrIteration {
  static constexpr size_t kGroups = P / kParts<T>;

 public:
  QrIteration(Doubles* diagonal, Doubles* subdiagonal, size_t n)
      : d_(diagonal), e_(subdiagonal), n_(n) {}

  // Leaves the eigenvalues on the diagonal. Returns whether every lane converged.
  // There is a log for each group of kParts<T> parts.
  bool run(RotationLog<Vector<T>>* logs) {
    return repeat([&](size_t length) {
      Rotation<Vector<T>>* rotations[kGroups];
      for (size_t i = 0; i < kGroups; ++i) rotations[i] = logs[i].add_sweep(0, length);
      sweep(length, rotations);
    });
  }

  // The same, for the eigenvalues alone.
  bool run() {
    return repeat([&](size_t length) { sweep(length, nullptr); });
  }

 private:
  template <class Sweep>
  MATRL_INLINE bool repeat(Sweep sweep_over) {
    for (size_t length = n_ - 1, sweeps = 0; (length = choose_shifts(length)); ++sweeps) {
      if (sweeps > kMostSweepsEach * n_) return false;
      sweep_over(length);
    }
    return true;
  }

  // Finds each lane's last subdiagonal entry that matters, and takes Wilkinson's shift there.
  // Returns how many subdiagonal entries the next sweep must cover.
  size_t choose_shifts(size_t length) {
    const Doubles zero = {};
    size_t needed = 0;
    for (size_t part = 0; part < P; ++part) {
      Mask looking = zero == 0;
      Doubles above = zero, below = zero, off_diagonal = zero + 1;
      for (size_t i = length; i-- && any(looking);) {
        const Doubles e = e_[i * P + part], upper = d_[i * P + part], lower = d_[i * P + P + part];
        const Mask live = last_matters<T>(e, upper, lower);
        const Mask found = looking & live;
        if (any(found)) needed = std::max(needed, i + 1);
        above = found ? upper : above;
        below = found ? lower : below;
        off_diagonal = found ? e : off_diagonal;
        looking &= ~live;
        e_[i * P + part] = looking ? zero : e;
      }
      shifts_[part] = wilkinson(off_diagonal, above, below);
    }
    return needed;
  }

  // Chases a bulge from the top down. Below a zero subdiagonal entry a new one starts, so every
  // block of a lane is swept, and the rotations of a lane that has converged are exactly the
  // identity.
  template <class Rotations>
  void sweep(size_t length, [[maybe_unused]] Rotations rotations) {
    constexpr bool kLogs = !std::is_null_pointer_v<Rotations>;
    const Doubles zero = {}, one = zero + 1;
    // With local copies, the compiler knows that the stores below do not change these pointers.
    Doubles *const d = d_, *const subdiagonal = e_;
    Doubles sine[P], cosine[P], next_g[P], p[P], previous_e[P];
    MATRL_UNROLL
    for (size_t part = 0; part < P; ++part) {
      sine[part] = next_g[part] = p[part] = previous_e[part] = zero;
      cosine[part] = one;
    }
    for (size_t i = 0; i < length; ++i) {
      MATRL_UNROLL
      for (size_t part = 0; part < P; ++part) {
        const size_t at = i * P + part;
        const Doubles upper = d[at], lower = d[at + P];
        const Doubles e = matters(subdiagonal[at], upper, lower) ? subdiagonal[at] : zero;
        const Mask starts = previous_e[part] == 0;
        const Doubles g = starts ? upper - shifts_[part] : next_g[part];
        const Doubles f = starts ? e : sine[part] * e, b = cosine[part] * e;
        const Mask rotates = f * f > kVanishing;
        const Doubles r = with_sign_of(square_root(g * g + f * f), g);
        const Doubles inverse = 1 / r;
        const Doubles s = rotates ? f * inverse : zero, c = rotates ? g * inverse : one;
        if (i) subdiagonal[at - P] = starts ? zero : rotates ? r : g;
        const Doubles updated = upper - p[part], t = (lower - updated) * s + 2 * b * c;
        p[part] = s * t;
        d[at] = updated + p[part];
        next_g[part] = c * t - b;
        sine[part] = s, cosine[part] = c, previous_e[part] = e;
        if constexpr (kLogs) {
          Rotation<Vector<T>>& rotation = rotations[part / kParts<T>][i];
          store_part<T>(rotation.sine, part % kParts<T>, s);
          store_part<T>(rotation.half_tangent, part % kParts<T>, 1 + c);
        }
      }
    }
    MATRL_UNROLL
    for (size_t part = 0; part < P; ++part) {
      d[length * P + part] -= p[part];
      subdiagonal[(length - 1) * P + part] = next_g[part];
    }
    if constexpr (kLogs) {
      for (size_t group = 0; group < kGroups; ++group) {
        for (auto* each = rotations[group]; each < rotations[group] + length; ++each) {
          each->half_tangent = each->sine / each->half_tangent;
        }
      }
    }
  }

  Doubles* const d_;
  Doubles* const e_;
  const size_t n_;
  Doubles shifts_[P];
};

// Counts, for each eigenvalue, those that come before it in ascending order.
template <size_t Parts>
void rank_eigenvalues(const Doubles* values, size_t n, Mask* ranks) {
  for (size_t at = 0; at < n * Parts; ++at) {
    Mask before = {};
    for (size_t k = at % Parts; k < at; k += Parts) before -= values[k] <= values[at];
    for (size_t k = at + Parts; k < n * Parts; k += Parts) before -= values[k] < values[at];
    ranks[at] = before;
  }
}

}  // namespace matrl::MATRL_SET
