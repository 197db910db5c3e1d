// A symmetric eigendecomposition with one matrix in each vector lane.
//
// Conditioning magnifies the rounding in the reduction and the iteration, so those always run in
// float64. The eigenvectors are only a product of the reflectors and rotations found there.
// Rounding in that product costs f(A) a few units of T at any condition, so it runs in T, at T's
// full width.
#pragma once

#include "grading.h"
#include "rotations.h"
#include "tridiagonal.h"

namespace matrl::MATRL_SET {

// The QR iteration waits on its square roots and divisions, so it takes up to this many vectors of
// doubles side by side.
constexpr size_t kMostParts = 4;

// Takes `Groups` groups at a time. The arithmetic on each member is the same for any such number.
template <class T, size_t Groups>
class LaneEigh {
  static constexpr size_t W = kLanes<T>, P = kParts<T> * Groups;
  // Eigenvectors are built this many at a time, which stay in the first-level cache.
  static constexpr size_t kColumns = kRegisters == 32 ? 8 : 6;
  using Lanes = Vector<T>;

 public:
  LaneEigh(Workspace& workspace, size_t n)
      : n_(n),
        reflectors_(workspace, Groups * Triangle<Lanes>::size(n)),
        columns_(workspace, n * kColumns + W),
        reduced_(workspace, Triangle<Doubles>::size(n)),
        diagonal_(workspace, n * P),
        subdiagonal_(workspace, n * P),
        spare_(workspace, 3 * n),
        ranks_(workspace, n * P),
        grading_(workspace, n, Groups * W) {
    for (size_t group = 0; group < Groups; ++group) logs_.emplace_back(workspace, n);
  }

  void decompose(const Eigh<T>& call, size_t item) {
    const size_t first = item * Groups * W,
                 members = std::min(Groups * W, call.matrices.count - first);
    Doubles scales[P];
    for (size_t group = 0; group < Groups; ++group) {
      const Group<const T> sources(call.matrices, item * Groups + group);
      read_triangles(sources, reflectors(group), call.from_lower);
      // Float32 input has digits to spare in float64 arithmetic.
      if (std::is_same_v<T, double>) sort_features(sources, group, call.from_lower);
      logs_[group].clear();
    }
    for (size_t part = 0; part < P; ++part) scales[part] = reduce(part);
    QrIteration<T, P> iteration(diagonal_.data(), subdiagonal_.data(), n_);
    const bool converged = call.rows.data ? iteration.run(logs_.data()) : iteration.run();
    rank_eigenvalues<P>(diagonal_.data(), n_, ranks_.data());
    for (size_t lane = 0; lane < members; ++lane) {
      const double scale = converged ? scales[lane / kLanes<double>][lane % kLanes<double>] : kNaN;
      double* own = call.values + (first + lane) * n_;
      for (size_t j = 0; j < n_; ++j) own[rank(j, lane)] = eigenvalue(j, lane) * scale;
    }
    if (!call.rows.data) return;
    for (size_t group = 0; group * W < members; ++group) {
      build_vectors(group, Group<T>(call.rows, item * Groups + group));
    }
    for (size_t lane = 0; lane < members; ++lane) grading_.restore(lane, call.rows[first + lane]);
  }

 private:
  Triangle<Lanes> reflectors(size_t group) const {
    return {reflectors_.data() + group * Triangle<Lanes>::size(n_), n_};
  }

  void build_vectors(size_t group, const Group<T>& targets) const {
    for (size_t first = 0; first < n_; first += kColumns) {
      with_constant<kColumns>(n_ - first, [&](auto count) {
        Lanes* z = columns_.data();
        std::fill_n(z, n_ * count(), Lanes{});
        for (size_t j = 0; j < count(); ++j) z[(first + j) * count() + j] += 1;
        rotate<count()>(z, logs_[group], first, 1);
        reflect<count()>(z, reflectors(group));
        write_vectors(first, count(), group, targets);
      });
    }
  }

  // Each triangle is stored in the memory that its reflectors will overwrite.
  void read_triangles(const Group<const T>& group, Triangle<Lanes> triangle, bool from_lower) {
    // Whole squares are moved fastest, so short rows are read together with those before them.
    for (size_t end = n_; end > 0;) {
      const size_t first = end - std::min(end, (W + n_ - 1) / n_);
      const size_t stop = from_lower ? (end - 1) * n_ + end : end * n_;
      const size_t length = stop - (first * n_ + (from_lower ? 0 : first));
      const size_t start = stop - std::min(stop, std::max(length, W));
      const T* sources[W];
      for (size_t lane = 0; lane < W; ++lane) sources[lane] = group.members[lane] + start;
      gather(sources, stop - start, columns_.data());
      for (size_t i = first; i < end; ++i) {
        if (from_lower) {
          for (size_t j = 0; j <= i; ++j) triangle[j][i] = columns_[i * n_ + j - start];
        } else {
          for (size_t j = i; j < n_; ++j) triangle[i][j] = columns_[i * n_ + j - start];
        }
      }
      end = first;
    }
  }

  // Reads the graded members again, in their new order.
  void sort_features(const Group<const T>& sources, size_t group, bool from_lower) {
    const size_t n = n_;
    const Triangle<Lanes> triangle = reflectors(group);
    for (size_t lane = 0; lane < W; ++lane) {
      const T* A = sources.members[lane];
      const size_t* order = grading_.choose(group * W + lane, A);
      for (size_t i = 0; order && i < n; ++i) {
        T* const entries = reinterpret_cast<T*>(triangle[i]) + lane;
        for (size_t j = i; j < n; ++j) {
          entries[j * W] = hermitian_entry(A, n, order[i], order[j], from_lower);
        }
      }
    }
  }

  // Returns the power of two that each matrix was divided by, or NaN if it is not finite.
  Doubles reduce(size_t part) {
    const size_t size = Triangle<Doubles>::size(n_);
    Lanes* const stored = reflectors(part / kParts<T>).data;
    Doubles* const reduced = reduced_.data();
    for (size_t at = 0; at < size; ++at) reduced[at] = load_part<T>(stored[at], part % kParts<T>);
    const Doubles scale = normalise(reduced, size);
    tridiagonalise({reduced, n_}, &diagonal_[part], &subdiagonal_[part], P, spare_.data());
    for (size_t at = 0; at < size; ++at) store_part<T>(stored[at], part % kParts<T>, reduced[at]);
    return scale;
  }

  size_t rank(size_t j, size_t lane) const {
    return static_cast<size_t>(ranks_[j * P + lane / kLanes<double>][lane % kLanes<double>]);
  }

  double eigenvalue(size_t j, size_t lane) const {
    return diagonal_[j * P + lane / kLanes<double>][lane % kLanes<double>];
  }

  void write_vectors(size_t first, size_t count, size_t group, const Group<T>& rows) const {
    for (size_t j = 0; j < count; ++j) {
      T* targets[W];
      for (size_t lane = 0; lane < W; ++lane) {
        targets[lane] = rows.members[lane] + rank(first + j, group * W + lane) * n_;
      }
      scatter(&columns_[j], count, n_, targets);
    }
  }

  const size_t n_;
  Scratch<Lanes> reflectors_, columns_;
  Scratch<Doubles> reduced_, diagonal_, subdiagonal_, spare_;
  Scratch<Mask> ranks_;
  std::vector<RotationLog<Lanes>> logs_;
  Grading<T> grading_;
};

}  // namespace matrl::MATRL_SET
