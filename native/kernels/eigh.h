// A symmetric eigendecomposition with one matrix in each vector lane.
//
// Conditioning magnifies the rounding in the reduction and the iteration, so those always run in
// float64. The eigenvectors are only a product of the reflectors and rotations found there.
// Rounding in that product costs f(A) a few units of T at any condition, so it runs in T, at T's
// full width.
#pragma once

#include "grading.h"
#include "rotations.h"

namespace matrl::MATRL_SET {

template <class T>
class LaneEigh {
  static constexpr size_t W = kLanes<T>, P = kParts<T>;
  // Eigenvectors are built this many at a time, which stay in the first-level cache.
  static constexpr size_t kColumns = kRegisters == 32 ? 8 : 6;
  using Lanes = Vector<T>;

 public:
  LaneEigh(Workspace& workspace, size_t n)
      : n_(n),
        reflectors_(workspace, Triangle<Lanes>::size(n)),
        columns_(workspace, n * kColumns + W),
        reduced_(workspace, Triangle<Doubles>::size(n)),
        diagonal_(workspace, n * P),
        couplings_(workspace, n * P),
        spare_(workspace, 3 * n),
        ranks_(workspace, n * P),
        log_(workspace, n),
        grading_(workspace, n) {}

  void decompose(const Stack<const T>& A, double* values, const Stack<T>& rows, size_t group) {
    const Group<const T> sources(A, group);
    const size_t members = std::min(W, A.count - group * W);
    read_triangles(sources);
    // Float32 input has digits to spare in float64 arithmetic.
    if (std::is_same_v<T, double>) grading_.sort(sources, {reflectors_.data(), n_});
    Doubles scales[P];
    for (size_t part = 0; part < P; ++part) scales[part] = reduce(part);
    log_.clear();
    const bool converged = QrIteration<T>(diagonal_.data(), couplings_.data(), n_).run(log_);
    rank_eigenvalues();
    for (size_t lane = 0; lane < members; ++lane) {
      const double scale = converged ? scales[lane / kLanes<double>][lane % kLanes<double>] : kNaN;
      double* own = values + (group * W + lane) * n_;
      for (size_t j = 0; j < n_; ++j) own[rank(j, lane)] = eigenvalue(j, lane) * scale;
    }
    const Group<T> targets(rows, group);
    for (size_t first = 0; first < n_; first += kColumns) {
      with_constant<kColumns>(n_ - first, [&](auto count) {
        rotate<count()>(first);
        reflect<count()>();
        write_vectors(first, count(), targets);
      });
    }
    grading_.restore(targets, members);
  }

 private:
  // The triangles wait where their reflectors will go.
  void read_triangles(const Group<const T>& group) {
    const Triangle<Lanes> triangle{reflectors_.data(), n_};
    // Whole squares are moved fastest, so short rows are read together with those before them.
    for (size_t end = n_; end > 0;) {
      const size_t first = end - std::min(end, (W + n_ - 1) / n_);
      const size_t stop = end * n_, length = stop - (first * n_ + first);
      const size_t start = stop - std::min(stop, std::max(length, W));
      const T* sources[W];
      for (size_t lane = 0; lane < W; ++lane) sources[lane] = group.members[lane] + start;
      gather(sources, stop - start, columns_.data());
      for (size_t i = first; i < end; ++i) {
        for (size_t j = i; j < n_; ++j) triangle[i][j] = columns_[i * n_ + j - start];
      }
      end = first;
    }
  }

  // Returns the power of two that each matrix was divided by, or NaN if it is not finite.
  Doubles reduce(size_t part) {
    const size_t size = Triangle<Doubles>::size(n_);
    Lanes* const stored = reflectors_.data();
    Doubles* const reduced = reduced_.data();
    // These bits alone make a power of two. All are set in an infinity and in a NaN.
    const Mask exponent = (Mask)(Doubles{} + kInfinity);
    Mask largest = (Mask)(Doubles{} + std::numeric_limits<double>::min());
    for (size_t at = 0; at < size; ++at) {
      const Mask entry = (Mask)load_part<T>(stored[at], part) & exponent;
      largest = entry > largest ? entry : largest;
    }
    const Mask finite = largest != exponent;
    const Doubles unit = 1 / (Doubles)largest;
    for (size_t at = 0; at < size; ++at) {
      reduced[at] = finite ? load_part<T>(stored[at], part) * unit : Doubles{};
    }
    tridiagonalise({reduced, n_}, &diagonal_[part], &couplings_[part], P, spare_.data());
    for (size_t at = 0; at < size; ++at) store_part<T>(stored[at], part, reduced[at]);
    return finite ? (Doubles)largest : Doubles{} + kNaN;
  }

  // Counts, for each eigenvalue, those that come before it in ascending order.
  void rank_eigenvalues() {
    for (size_t at = 0; at < n_ * P; ++at) {
      Mask before = {};
      for (size_t k = at % P; k < at; k += P) before -= diagonal_[k] <= diagonal_[at];
      for (size_t k = at + P; k < n_ * P; k += P) before -= diagonal_[k] < diagonal_[at];
      ranks_[at] = before;
    }
  }

  size_t rank(size_t j, size_t lane) const {
    return static_cast<size_t>(ranks_[j * P + lane / kLanes<double>][lane % kLanes<double>]);
  }

  double eigenvalue(size_t j, size_t lane) const {
    return diagonal_[j * P + lane / kLanes<double>][lane % kLanes<double>];
  }

  // Columns of the product of all rotations, built from the last sweep back. The late sweeps are
  // short and leave the later columns alone, which saves a third of the work.
  template <size_t Count>
  void rotate(size_t first) {
    Lanes* z = columns_.data();
    for (size_t at = 0; at < n_ * Count; ++at) z[at] = Lanes{};
    for (size_t j = 0; j < Count; ++j) z[(first + j) * Count + j] += 1;
    for (auto sweep = log_.sweeps().rbegin(); sweep != log_.sweeps().rend(); ++sweep) {
      if (sweep->length >= first + Count / 2) {
        apply_sweep<Count, Count>(*sweep);
      } else if constexpr (Count > 1) {
        if (sweep->length >= first) apply_sweep<Count, Count / 2>(*sweep);
      }
    }
  }

  // To the first `Used` of the `Count` columns.
  template <size_t Count, size_t Used>
  MATRL_INLINE void apply_sweep(const typename RotationLog<T>::Sweep sweep) {
    Lanes* z = columns_.data();
    Lanes lower[Used];
    MATRL_UNROLL
    for (size_t j = 0; j < Used; ++j) lower[j] = z[sweep.length * Count + j];
    for (size_t i = sweep.length; i--;) {
      const Lanes sine = sweep.rotations[i].sine, tangent = sweep.rotations[i].half_tangent;
      MATRL_UNROLL
      for (size_t j = 0; j < Used; ++j) {
        const Lanes sheared = z[i * Count + j] - tangent * lower[j];
        const Lanes finished = lower[j] + sine * sheared;
        z[(i + 1) * Count + j] = finished;
        lower[j] = sheared - tangent * finished;
      }
    }
    MATRL_UNROLL
    for (size_t j = 0; j < Used; ++j) z[j] = lower[j];
  }

  // Applies the reflectors from the last to the first. One pass finishes a reflector and forms
  // the products that the next needs.
  template <size_t Count>
  void reflect() {
    const size_t n = n_;
    if (n < 3) return;
    const Triangle<Lanes> reflectors{reflectors_.data(), n};
    Lanes* z = columns_.data();
    Lanes along[Count];
    MATRL_UNROLL
    for (size_t j = 0; j < Count; ++j) {
      along[j] = z[(n - 2) * Count + j] + reflectors[n - 3][n - 1] * z[(n - 1) * Count + j];
    }
    for (size_t k = n - 2; k--;) {
      const Lanes *u = reflectors[k], *next = reflectors[k ? k - 1 : 0];
      Lanes weight[Count];
      MATRL_UNROLL
      for (size_t j = 0; j < Count; ++j) {
        weight[j] = u[k] * along[j];
        along[j] = z[k * Count + j];
      }
      for (size_t i = k + 1; i < n; ++i) {
        const Lanes u_i = u[i], next_i = next[i];
        MATRL_UNROLL
        for (size_t j = 0; j < Count; ++j) {
          const Lanes entry = z[i * Count + j] - u_i * weight[j];
          z[i * Count + j] = entry;
          along[j] += next_i * entry;
        }
      }
    }
  }

  void write_vectors(size_t first, size_t count, const Group<T>& group) const {
    for (size_t j = 0; j < count; ++j) {
      T* targets[W];
      for (size_t lane = 0; lane < W; ++lane) {
        targets[lane] = group.members[lane] + rank(first + j, lane) * n_;
      }
      scatter(&columns_[j], count, n_, targets);
    }
  }

  const size_t n_;
  Scratch<Lanes> reflectors_, columns_;
  Scratch<Doubles> reduced_, diagonal_, couplings_, spare_;
  Scratch<Mask> ranks_;
  RotationLog<T> log_;
  Grading<T> grading_;
};

}  // namespace matrl::MATRL_SET
