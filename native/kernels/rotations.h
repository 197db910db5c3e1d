// The implicit QR iteration on tridiagonal matrices, with one in each lane.
//
// Each lane shifts by its own lowest unconverged eigenvalue, so none waits for another, and no
// member's result depends on its neighbours. The rotations are logged, to be applied afterwards.
#pragma once

#include "eigenvectors.h"
#include "lanes.h"

namespace matrl::MATRL_SET {

// Entry i of a part is at i * kParts + part. The parts are worked on side by side, which hides the
// latency of the square root and the division in each rotation.
template <class T>
class QrIteration {
  static constexpr size_t P = kParts<T>;

 public:
  QrIteration(Doubles* diagonal, Doubles* couplings, size_t n)
      : d_(diagonal), e_(couplings), n_(n) {}

  // Leaves the eigenvalues on the diagonal. Returns whether every lane converged.
  bool run(RotationLog<Vector<T>>& log) {
    size_t length = n_ - 1;
    while ((length = choose_shifts(length))) {
      if (log.sweeps().size() > kMostSweepsEach * n_) return false;
      sweep(length, log.add_sweep(0, length));
    }
    return true;
  }

 private:
  // Finds each lane's last coupling that matters, and takes Wilkinson's shift there. Returns how
  // many couplings the next sweep must cover.
  size_t choose_shifts(size_t length) {
    const Doubles zero = {};
    size_t needed = 0;
    for (size_t part = 0; part < P; ++part) {
      Mask looking = zero == 0;
      Doubles above = zero, below = zero, coupling = zero + 1;
      for (size_t i = length; i-- && any(looking);) {
        const Doubles e = e_[i * P + part], upper = d_[i * P + part], lower = d_[i * P + P + part];
        const Mask live = last_matters<T>(e, upper, lower);
        const Mask found = looking & live;
        if (any(found)) needed = std::max(needed, i + 1);
        above = found ? upper : above;
        below = found ? lower : below;
        coupling = found ? e : coupling;
        looking &= ~live;
        e_[i * P + part] = looking ? zero : e;
      }
      shifts_[part] = wilkinson(coupling, above, below);
    }
    return needed;
  }

  // Chases a bulge from the top down. Below a zero coupling a new one starts, so every block of a
  // lane is swept, and the rotations of a lane that has converged are exactly the identity.
  void sweep(size_t length, Rotation<Vector<T>>* rotations) {
    const Doubles zero = {}, one = zero + 1;
    // Local copies, which the stores below cannot be suspected of changing.
    Doubles *const d = d_, *const couplings = e_;
    Doubles sine[P], cosine[P], carried[P], owed[P], previous[P];
    MATRL_UNROLL
    for (size_t part = 0; part < P; ++part) {
      sine[part] = carried[part] = owed[part] = previous[part] = zero;
      cosine[part] = one;
    }
    for (size_t i = 0; i < length; ++i) {
      MATRL_UNROLL
      for (size_t part = 0; part < P; ++part) {
        const size_t at = i * P + part;
        const Doubles upper = d[at], lower = d[at + P];
        const Doubles e = matters(couplings[at], upper, lower) ? couplings[at] : zero;
        const Mask starts = previous[part] == 0;
        const Doubles pivot = starts ? upper - shifts_[part] : carried[part];
        const Doubles bulge = starts ? e : sine[part] * e, kept = cosine[part] * e;
        const Mask turns = bulge * bulge > kVanishing;
        const Doubles radius = with_sign_of(square_root(pivot * pivot + bulge * bulge), pivot);
        const Doubles inverse = 1 / radius;
        const Doubles s = turns ? bulge * inverse : zero, c = turns ? pivot * inverse : one;
        if (i) couplings[at - P] = starts ? zero : turns ? radius : pivot;
        const Doubles settled = upper - owed[part], mixed = (lower - settled) * s + 2 * kept * c;
        owed[part] = s * mixed;
        d[at] = settled + owed[part];
        carried[part] = c * mixed - kept;
        sine[part] = s, cosine[part] = c, previous[part] = e;
        store_part<T>(rotations[i].sine, part, s);
        store_part<T>(rotations[i].half_tangent, part, 1 + c);
      }
    }
    MATRL_UNROLL
    for (size_t part = 0; part < P; ++part) {
      d[length * P + part] -= owed[part];
      couplings[(length - 1) * P + part] = carried[part];
    }
    for (Rotation<Vector<T>>* rotation = rotations; rotation < rotations + length; ++rotation) {
      rotation->half_tangent = rotation->sine / rotation->half_tangent;
    }
  }

  Doubles* const d_;
  Doubles* const e_;
  const size_t n_;
  Doubles shifts_[P];
};

}  // namespace matrl::MATRL_SET
