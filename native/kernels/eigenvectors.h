// Builds eigenvectors from the logged rotations and the reflectors, a few vectors' worth at a time.
//
// The lanes hold either one column of several matrices, and each has its own coefficients, or
// several columns of one matrix, and the coefficients are scalars.
#pragma once

#include <vector>

#include "simd.h"
#include "triangle.h"
#include "workspace.h"

namespace matrl::MATRL_SET {

// A rotation as three shears, which take three multiplications and not four. Its cosine is never
// negative, so the tangent of half its angle is at most 1 in size.
template <class Coefficient>
struct Rotation {
  Coefficient sine, half_tangent;
};

// Sweep after sweep of the QR iteration.
template <class Coefficient>
class RotationLog {
 public:
  // Rotation i turns rows begin + i and begin + i + 1, and the last reaches row `end`.
  struct Sweep {
    Rotation<Coefficient>* rotations;
    size_t begin, end;
  };

  // An eigenvalue takes about two sweeps, or n^2 rotations in all, so a few pages usually do.
  RotationLog(Workspace& workspace, size_t n) : workspace_(workspace), page_(n * (n / 8 + 2)) {}

  Rotation<Coefficient>* add_sweep(size_t begin, size_t end) {
    if (pages_used_ == 0 || filled_ + end - begin > page_) {
      if (pages_used_++ == pages_.size()) pages_.emplace_back(workspace_, page_);
      filled_ = 0;
    }
    sweeps_.push_back({pages_[pages_used_ - 1].data() + filled_, begin, end});
    filled_ += end - begin;
    return sweeps_.back().rotations;
  }

  void clear() {
    sweeps_.clear();
    pages_used_ = 0;
  }

  const std::vector<Sweep>& sweeps() const { return sweeps_; }

 private:
  Workspace& workspace_;
  const size_t page_;
  std::vector<Scratch<Rotation<Coefficient>>> pages_;
  std::vector<Sweep> sweeps_;
  size_t pages_used_ = 0, filled_ = 0;
};

// Applies one sweep to the first `Used` of the `Count` vectors in each row of z.
template <size_t Count, size_t Used, class Lanes, class Sweep>
MATRL_INLINE void apply_sweep(Lanes* z, const Sweep sweep) {
  Lanes lower[Used];
  MATRL_UNROLL
  for (size_t j = 0; j < Used; ++j) lower[j] = z[sweep.end * Count + j];
  for (size_t i = sweep.end; i-- > sweep.begin;) {
    const auto [sine, tangent] = sweep.rotations[i - sweep.begin];
    MATRL_UNROLL
    for (size_t j = 0; j < Used; ++j) {
      const Lanes sheared = z[i * Count + j] - tangent * lower[j];
      const Lanes finished = lower[j] + sine * sheared;
      z[(i + 1) * Count + j] = finished;
      lower[j] = sheared - tangent * finished;
    }
  }
  MATRL_UNROLL
  for (size_t j = 0; j < Used; ++j) z[sweep.begin * Count + j] = lower[j];
}

// Multiplies columns of the identity, from `first` on and `width` to a vector, by all rotations.
//
// It goes from the last sweep back. The late sweeps are short and leave the later columns alone,
// which saves a third of the work.
template <size_t Count, class Lanes, class Coefficient>
void rotate(Lanes* z, const RotationLog<Coefficient>& log, size_t first, size_t width) {
  for (auto sweep = log.sweeps().rbegin(); sweep != log.sweeps().rend(); ++sweep) {
    if (sweep->end >= first + Count / 2 * width) {
      apply_sweep<Count, Count>(z, *sweep);
    } else if constexpr (Count > 1) {
      if (sweep->end >= first) apply_sweep<Count, Count / 2>(z, *sweep);
    }
  }
}

// Applies the reflectors from the last to the first. Row k holds one: its tau on the diagonal, and
// its u after that. One pass finishes a reflector and forms the products that the next needs.
template <size_t Count, class Lanes, class Coefficient>
void reflect(Lanes* z, const Triangle<Coefficient> reflectors) {
  const size_t n = reflectors.n;
  if (n < 3) return;
  Lanes along[Count];
  MATRL_UNROLL
  for (size_t j = 0; j < Count; ++j) {
    along[j] = z[(n - 2) * Count + j] + reflectors[n - 3][n - 1] * z[(n - 1) * Count + j];
  }
  for (size_t k = n - 2; k--;) {
    const Coefficient *u = reflectors[k], *next = reflectors[k ? k - 1 : 0];
    Lanes weight[Count];
    MATRL_UNROLL
    for (size_t j = 0; j < Count; ++j) {
      weight[j] = u[k] * along[j];
      along[j] = z[k * Count + j];
    }
    for (size_t i = k + 1; i < n; ++i) {
      const Coefficient u_i = u[i], next_i = next[i];
      MATRL_UNROLL
      for (size_t j = 0; j < Count; ++j) {
        const Lanes entry = z[i * Count + j] - u_i * weight[j];
        z[i * Count + j] = entry;
        along[j] += next_i * entry;
      }
    }
  }
}

}  // namespace matrl::MATRL_SET
