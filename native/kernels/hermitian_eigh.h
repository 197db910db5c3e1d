// The eigendecomposition of complex Hermitian matrices, with one in each vector lane.
//
// Complex reflectors reduce A to a tridiagonal matrix that is real, as in LAPACK's zhetd2. Step k
// applies I - tau u u^H from both sides, as A -= u w^H + w u^H, where p = tau A u and
// w = p - (tau p^H u / 2) u. The real kernels then decompose that matrix, and the reflectors turn
// its eigenvectors into those of A.
#pragma once

#include "grading.h"
#include "numbers.h"
#include "rotations.h"

namespace matrl::MATRL_SET {

template <class Entry>
class HermitianEigh {
  static constexpr size_t W = kLanes<double>;
  // Eigenvectors are rotated this many at a time, which stay in registers.
  static constexpr size_t kColumns = 6;

 public:
  HermitianEigh(Workspace& workspace, size_t n)
      : n_(n),
        lower_(workspace, Triangle<Complexes>::size(n)),
        vector_(workspace, n),
        diagonal_(workspace, n),
        subdiagonal_(workspace, n),
        columns_(workspace, n * kColumns),
        ranks_(workspace, n),
        log_(workspace, n),
        grading_(workspace, n, W) {}

  void decompose(const Eigh<Entry>& call, size_t group) {
    const size_t members = std::min(W, call.matrices.count - group * W);
    read(call, group);
    Doubles scale = normalise(lower_.data(), Triangle<Complexes>::size(n_));
    reduce();
    log_.clear();
    if (!QrIteration<double>(diagonal_.data(), subdiagonal_.data(), n_).run(&log_)) scale += kNaN;
    rank_eigenvalues<1>(diagonal_.data(), n_, ranks_.data());
    for (size_t lane = 0; lane < members; ++lane) {
      double* own = call.values + (group * W + lane) * n_;
      for (size_t j = 0; j < n_; ++j) own[ranks_[j][lane]] = diagonal_[j][lane] * scale[lane];
    }
    if (!call.rows.data) return;
    const Members<Entry> targets(call.rows.strided(), group);
    for (size_t first = 0; first < n_; first += kColumns) {
      with_constant<kColumns>(n_ - first, [&](auto count) {
        Doubles* z = columns_.data();
        std::fill_n(z, n_ * count(), Doubles{});
        for (size_t j = 0; j < count(); ++j) z[(first + j) * count() + j] += 1;
        rotate<count()>(z, log_, first, 1);
      });
      const size_t count = std::min(kColumns, n_ - first);
      for (size_t j = 0; j < count; ++j) write_vector(&columns_[j], count, first + j, targets);
    }
    for (size_t lane = 0; lane < members; ++lane) grading_.restore(lane, targets[lane]);
  }

 private:
  // Row k of the packed triangle holds column k of A, from the diagonal down.
  Triangle<Complexes> columns() const { return {lower_.data(), n_}; }

  void read(const Eigh<Entry>& call, size_t group) {
    const Members<const Entry> sources(call.matrices.strided(), group);
    const size_t* orders[W];
    for (size_t lane = 0; lane < W; ++lane) orders[lane] = grading_.choose(lane, sources[lane]);
    for (size_t j = 0; j < n_; ++j) {
      for (size_t i = j; i < n_; ++i) {
        columns()[j][i] = Members<Entry>::gathered([&](size_t lane) {
          const size_t* order = orders[lane];
          return hermitian_entry(sources[lane], n_, order ? order[i] : i, order ? order[j] : j,
                                 call.from_lower);
        });
      }
      columns()[j][j].imaginary = Doubles{};
    }
  }

  // Column k is left holding reflector k: its tau on the diagonal, and its u below that.
  void reduce() {
    const Triangle<Complexes> A = columns();
    Complexes* const w = vector_.data();
    for (size_t k = 0; k < n_; ++k) {
      Complexes* const u = A[k];
      diagonal_[k] = u[k].real;
      const size_t next = k + 1, length = n_ - next;
      subdiagonal_[k] = length ? make_reflector(u + next, length, u[k]) : Doubles{};
      const Complexes tau = u[k];
      std::fill(w + next, w + n_, Complexes{});
      for (size_t j = next; j < n_; ++j) {
        subtract_multiple(w + j + 1, -u[j], A[j] + j + 1, n_ - j - 1);
        w[j] =
            tau * (w[j] + u[j] * A[j][j].real + inner_product(A[j] + j + 1, u + j + 1, n_ - j - 1));
      }
      const Complexes along = tau * inner_product(w + next, u + next, length) * (Doubles{} + 0.5);
      subtract_multiple(w + next, along, u + next, length);
      for (size_t j = next; j < n_; ++j) {
        const Complexes u_j = conjugate(u[j]), w_j = conjugate(w[j]);
        for (size_t i = j; i < n_; ++i) A[j][i] = A[j][i] - u[i] * w_j - w[i] * u_j;
      }
    }
  }

  // From eigenvector j of the tridiagonal matrix, whose entries lie `step` apart.
  void write_vector(const Doubles* z, size_t step, size_t j, const Members<Entry>& targets) const {
    Complexes* const x = vector_.data();
    for (size_t i = 0; i < n_; ++i) x[i] = from_real<Complexes>(z[i * step]);
    for (size_t k = n_ - 1; k--;) {
      apply_reflector(x + k + 1, columns()[k][k], columns()[k] + k + 1, n_ - k - 1);
    }
    for (size_t lane = 0; lane < W; ++lane) {
      Entry* const row = targets[lane] + static_cast<size_t>(ranks_[j][lane]) * n_;
      for (size_t i = 0; i < n_; ++i) row[i] = Members<Entry>::entry_in(x[i], lane);
    }
  }

  const size_t n_;
  Scratch<Complexes> lower_, vector_;
  Scratch<Doubles> diagonal_, subdiagonal_, columns_;
  Scratch<Mask> ranks_;
  RotationLog<Doubles> log_;
  Grading<Entry> grading_;
};

}  // namespace matrl::MATRL_SET
