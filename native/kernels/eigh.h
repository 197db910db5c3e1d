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

template <class T>
class LaneEigh {
  static constexpr size_t W = kLanes<T>, P = kParts<T>;
  // Eigenvectors are built this many at a time, which stay in the first-level cache.
  static constexpr size_t kColumns = kRegisters == 32 ? 8 : 6;
  static constexpr size_t kPartsOfValues = 4;
  using Lanes = Vector<T>;

 public:
  LaneEigh(Workspace& workspace, size_t n)
      : n_(n),
        reflectors_(workspace, Triangle<Lanes>::size(n)),
        columns_(workspace, n * kColumns + W),
        reduced_(workspace, Triangle<Doubles>::size(n)),
        diagonal_(workspace, n * kPartsOfValues),
        subdiagonal_(workspace, n * kPartsOfValues),
        spare_(workspace, 3 * n),
        ranks_(workspace, n * kPartsOfValues),
        log_(workspace, n),
        grading_(workspace, n, W) {}

  // Without eigenvectors, this many groups are iterated side by side, to hide the latency.
  static constexpr size_t kGroupsOfValues = kPartsOfValues / P;

  void find_values(const Eigh<T>& call, size_t first_group) {
    Doubles scales[kPartsOfValues];
    for (size_t i = 0; i < kGroupsOfValues; ++i) {
      reduce_group(call, first_group + i, i * P, kPartsOfValues, scales);
    }
    const bool converged =
        QrIteration<T, kPartsOfValues>(diagonal_.data(), subdiagonal_.data(), n_).run();
    write_values<kPartsOfValues>(call, first_group * W, scales, converged);
  }

  void decompose(const Eigh<T>& call, size_t group) {
    Doubles scales[P];
    reduce_group(call, group, 0, P, scales);
    log_.clear();
    const bool converged = QrIteration<T>(diagonal_.data(), subdiagonal_.data(), n_).run(log_);
    write_values<P>(call, group * W, scales, converged);
    const size_t members = std::min(W, call.matrices.count - group * W);
    const Group<T> targets(call.rows, group);
    for (size_t first = 0; first < n_; first += kColumns) {
      with_constant<kColumns>(n_ - first, [&](auto count) {
        Lanes* z = columns_.data();
        std::fill_n(z, n_ * count(), Lanes{});
        for (size_t j = 0; j < count(); ++j) z[(first + j) * count() + j] += 1;
        rotate<count()>(z, log_, first, 1);
        reflect<count()>(z, Triangle<Lanes>{reflectors_.data(), n_});
        write_vectors(first, count(), targets);
      });
    }
    for (size_t lane = 0; lane < members; ++lane) grading_.restore(lane, targets.members[lane]);
  }

 private:
  // The group's parts become those from `first` on, among `parts` that lie side by side.
  void reduce_group(const Eigh<T>& call, size_t group, size_t first, size_t parts,
                    Doubles* scales) {
    const Group<const T> sources(call.matrices, group);
    read_triangles(sources, call.from_lower);
    // Float32 input has digits to spare in float64 arithmetic.
    if (std::is_same_v<T, double>) sort_features(sources, call.from_lower);
    for (size_t part = 0; part < P; ++part)
      scales[first + part] = reduce(part, first + part, parts);
  }

  template <size_t Parts>
  void write_values(const Eigh<T>& call, size_t first, const Doubles* scales, bool converged) {
    constexpr size_t D = kLanes<double>;
    rank_eigenvalues<Parts>(diagonal_.data(), n_, ranks_.data());
    for (size_t member = 0; member < std::min(Parts * D, call.matrices.count - first); ++member) {
      const size_t part = member / D, lane = member % D;
      const double scale = converged ? scales[part][lane] : kNaN;
      double* own = call.values + (first + member) * n_;
      for (size_t at = part; at < n_ * Parts; at += Parts) {
        own[ranks_[at][lane]] = diagonal_[at][lane] * scale;
      }
    }
  }

  // Each triangle is stored in the memory that its reflectors will overwrite.
  void read_triangles(const Group<const T>& group, bool from_lower) {
    const Triangle<Lanes> triangle{reflectors_.data(), n_};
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
  void sort_features(const Group<const T>& group, bool from_lower) {
    const size_t n = n_;
    const Triangle<Lanes> triangle{reflectors_.data(), n};
    for (size_t lane = 0; lane < W; ++lane) {
      const T* A = group.members[lane];
      const size_t* order = grading_.choose(lane, A);
      for (size_t i = 0; order && i < n; ++i) {
        T* const entries = reinterpret_cast<T*>(triangle[i]) + lane;
        for (size_t j = i; j < n; ++j) {
          entries[j * W] = hermitian_entry(A, n, order[i], order[j], from_lower);
        }
      }
    }
  }

  // Returns the power of two that each matrix was divided by, or NaN if it is not finite.
  Doubles reduce(size_t part, size_t place, size_t parts) {
    const size_t size = Triangle<Doubles>::size(n_);
    Lanes* const stored = reflectors_.data();
    Doubles* const reduced = reduced_.data();
    for (size_t at = 0; at < size; ++at) reduced[at] = load_part<T>(stored[at], part);
    const Doubles scale = normalise(reduced, size);
    tridiagonalise({reduced, n_}, &diagonal_[place], &subdiagonal_[place], parts, spare_.data());
    for (size_t at = 0; at < size; ++at) store_part<T>(stored[at], part, reduced[at]);
    return scale;
  }

  size_t rank(size_t j, size_t lane) const {
    return static_cast<size_t>(ranks_[j * P + lane / kLanes<double>][lane % kLanes<double>]);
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
  Scratch<Doubles> reduced_, diagonal_, subdiagonal_, spare_;
  Scratch<Mask> ranks_;
  RotationLog<Lanes> log_;
  Grading<T> grading_;
};

}  // namespace matrl::MATRL_SET
