// The eigendecomposition of one matrix, for batches too short to fill the lanes.
//
// It is the method of eigh.h, in the same precisions, with vectors that run along the rows.
#pragma once

#include "eigenvectors.h"
#include "grading.h"
#include "lanes.h"
#include "matrix.h"

namespace matrl::MATRL_SET {

// Householder's reduction, as in tridiagonal.h. Only the squares of A on and above the diagonal are
// kept up to date. The vectors are zero before the current row, so no loop has a ragged start.
class RowReduction {
  static constexpr size_t W = kLanes<double>, kRows = std::min(W, kRegisters / 8);

 public:
  RowReduction(Workspace& workspace, size_t n) : A(workspace, n, n), vectors_(workspace, 4, n) {}

  template <class T>
  void run(double* diagonal, double* subdiagonal, const Triangle<T> reflectors) {
    const size_t n = A.rows, width = round_up(n, W);
    std::fill_n(vectors_.data, 4 * vectors_.stride, 0.0);
    double *v = vectors_[0], *w = vectors_[1], *u = vectors_[2], *p = vectors_[3];
    for (size_t k = 0; k < n; ++k) {
      const size_t own = k / W * W, next = (k + 1) / W * W;
      for (size_t j = own; j < width; j += W) {
        store<double>(u + j, load<double>(A[k] + j) - v[k] * load<double>(w + j) -
                                 w[k] * load<double>(v + j));
        store<double>(p + j, Doubles{});
      }
      diagonal[k] = u[k];
      subdiagonal[k] = k + 1 < n ? u[k + 1] : 0;
      if (k + 2 >= n) continue;
      std::fill(u + own, u + k + 2, 0.0);
      const double tau = make_reflector(u, next, width, subdiagonal[k]);
      u[k + 1] = 1;
      reflectors[k][k] = static_cast<T>(tau);
      copy_row(u + k + 1, n - k - 1, T(1), reflectors[k] + k + 1);

      for (size_t first = (k + 1) / kRows * kRows; first < n; first += kRows) {
        update_and_multiply(first, width, v, w, u, p);
      }
      const double along = dot(p, u, next, width) * tau / 2;
      for (size_t j = next; j < width; j += W) {
        store<double>(w + j, tau * (load<double>(p + j) - along * load<double>(u + j)));
      }
      std::fill(w + own, w + k + 1, 0.0);
      std::swap(u, v);
    }
  }

  const Matrix<double> A;

 private:
  static MATRL_INLINE double dot(const double* a, const double* b, size_t begin, size_t end) {
    Doubles total = {};
    for (size_t j = begin; j < end; j += W) total += load<double>(a + j) * load<double>(b + j);
    return sum_of_lanes<double>(total);
  }

  // From the row's tail, in u, and its head, which becomes the subdiagonal entry. Returns tau.
  static double make_reflector(double* u, size_t begin, size_t end, double& head) {
    const double tail = dot(u, u, begin, end);
    const bool needed = tail > kVanishing;
    const double image = needed ? -with_sign_of(square_root(head * head + tail), head) : head;
    const double factor = needed ? 1 / (head - image) : 0,
                 tau = needed ? (image - head) / image : 0;
    for (size_t j = begin; j < end; j += W) store<double>(u + j, factor * load<double>(u + j));
    head = image;
    return tau;
  }

  // A -= v w^T + w v^T and p += A u, for a few rows and their mirror images.
  MATRL_INLINE void update_and_multiply(size_t first, size_t width, const double* v,
                                        const double* w, const double* u, double* p) const {
    double* const top = A[first];
    const size_t stride = A.stride, corner = first / W * W;
    double own_v[kRows], own_w[kRows], own_u[kRows];
    Doubles totals[kRows] = {};
    MATRL_UNROLL
    for (size_t i = 0; i < kRows; ++i) {
      own_v[i] = v[first + i], own_w[i] = w[first + i], own_u[i] = u[first + i];
    }
    auto pass = [&](size_t j, Doubles u_j) __attribute__((always_inline)) {
      const Doubles v_j = load<double>(v + j), w_j = load<double>(w + j);
      Doubles p_j = load<double>(p + j);
      MATRL_UNROLL
      for (size_t i = 0; i < kRows; ++i) {
        const Doubles entry = load<double>(top + i * stride + j) - own_v[i] * w_j - own_w[i] * v_j;
        store<double>(top + i * stride + j, entry);
        totals[i] += entry * u_j;
        p_j += entry * own_u[i];
      }
      store<double>(p + j, p_j);
    };
    // The square on the diagonal is its own mirror image, and must count once.
    pass(corner, Doubles{});
    for (size_t j = corner + W; j < width; j += W) pass(j, load<double>(u + j));
    MATRL_UNROLL
    for (size_t i = 0; i < kRows; ++i) p[first + i] += sum_of_lanes<double>(totals[i]);
  }

  const Matrix<double> vectors_;
};

// The sweep of rotations.h, on the last block that has not split off. Returns whether it converged.
template <class T>
bool iterate(double* d, double* e, size_t n, RotationLog<T>& log) {
  for (size_t end = n - 1; end > 0;) {
    if (!last_matters<T>(e[end - 1], d[end - 1], d[end])) {
      --end;
      continue;
    }
    if (log.sweeps().size() > kMostSweepsEach * n) return false;
    size_t begin = end - 1;
    while (begin > 0 && matters(e[begin - 1], d[begin - 1], d[begin])) --begin;
    if (begin > 0) e[begin - 1] = 0;
    Rotation<T>* rotation = log.add_sweep(begin, end);
    double g = d[begin] - wilkinson(e[end - 1], d[end - 1], d[end]), p = 0;
    double s = 1, c = 1, s_squared = 1;
    // Each rotation waits for the one before. So the next g is formed from squares, and does
    // not wait for this rotation's square root.
    for (size_t i = begin; i < end; ++i) {
      const double f = s * e[i], b = c * e[i], updated = d[i] - p, gap = d[i + 1] - updated;
      const double f_squared = s_squared * (e[i] * e[i]);
      double r = g;
      if (f_squared > kVanishing) {
        const double r_squared = g * g + f_squared, inverse = 1 / r_squared;
        const double t_times_r = gap * f + 2 * b * g;
        r = with_sign_of(square_root(r_squared), g);
        s = f * (r * inverse), c = g * (r * inverse);
        s_squared = f * f * inverse;
        p = f * t_times_r * inverse;
        g = g * t_times_r * inverse - b;
      } else {
        s = s_squared = p = 0, c = 1, g = b;
      }
      if (i > begin) e[i - 1] = r;
      d[i] = updated + p;
      *rotation++ = {static_cast<T>(s), static_cast<T>(s) / static_cast<T>(1 + c)};
    }
    d[end] -= p;
    e[end - 1] = g;
  }
  return true;
}

template <class T>
class SingleEigh {
  static constexpr size_t W = kLanes<T>, kVectors = kRegisters == 32 ? 4 : 6;
  static constexpr size_t kColumns = kVectors * W;

 public:
  // The eigenvectors, which are half of the work, are shared among up to `threads` threads.
  SingleEigh(Workspace& workspace, size_t n, size_t threads)
      : n_(n),
        threads_(n < 2 * kColumns ? 1 : threads),
        reduction_(workspace, n),
        reflectors_(workspace, Triangle<T>::size(n)),
        unused_rows_(workspace, threads_ * n),
        diagonal_(workspace, n),
        subdiagonal_(workspace, n),
        ranks_(workspace, n),
        columns_(workspace, threads_ * n * kVectors),
        log_(workspace, n),
        grading_(workspace, n, 1) {}

  void decompose(const Eigh<T>& call, size_t member) {
    const size_t n = n_;
    double* const values = call.values + member * n;
    double* const d = diagonal_.data();
    double scale = read_scaled(call.matrices[member], call.from_lower);
    log_.clear();
    reduction_.run(d, subdiagonal_.data(), Triangle<T>{reflectors_.data(), n});
    if (!iterate(d, subdiagonal_.data(), n, log_)) scale = kNaN;
    for (size_t j = 0; j < n; ++j) {
      size_t rank = 0;
      for (size_t k = 0; k < j; ++k) rank += d[k] <= d[j];
      for (size_t k = j + 1; k < n; ++k) rank += d[k] < d[j];
      ranks_[j] = rank;
      values[rank] = d[j] * scale;
    }
    if (!call.rows.data) return;
    T* const rows = call.rows[member];
    // The first columns take the most rotations, so each thread takes the next when it is free.
    std::atomic<size_t> next{0};
    in_parallel(threads_, [&](Team team) {
      for (size_t first; (first = next.fetch_add(kColumns)) < n;) {
        with_constant<kVectors>((n - first + W - 1) / W, [&](auto count) {
          write_vectors<count()>(first, team.rank, rows);
        });
      }
    });
    grading_.restore(0, rows);
  }

 private:
  // Returns the power of two that the matrix was divided by, or NaN if it is not finite.
  double read_scaled(const T* A, bool from_lower) {
    const size_t n = n_, *order = std::is_same_v<T, double> ? grading_.choose(0, A) : nullptr;
    const Matrix<double>& M = reduction_.A;
    const size_t width = M.padded_columns();
    Mask largest = least_exponent();
    for (size_t i = 0; i < M.padded_rows(); ++i) {
      const size_t corner = i / kLanes<double> * kLanes<double>;
      double* const row = M[i];
      std::fill(row + corner, row + width, 0.0);
      if (i >= n) continue;
      if (order) {
        for (size_t j = corner; j < n; ++j) {
          row[j] = hermitian_entry(A, n, order[i], order[j], from_lower);
        }
      } else if (from_lower) {
        for (size_t j = corner; j < n; ++j) row[j] = hermitian_entry(A, n, i, j, from_lower);
      } else {
        for (size_t j = corner; j < i; ++j) row[j] = A[j * n + i];
        copy_row(A + i * n + i, n - i, 1.0, row + i);
      }
      for (size_t j = corner; j < width; j += kLanes<double>) {
        largest = larger_exponent(largest, load<double>(row + j));
      }
    }
    double scale = 0;
    for (size_t lane = 0; lane < kLanes<double>; ++lane) {
      scale = std::max(scale, ((Doubles)largest)[lane]);
    }
    const bool finite = scale < kInfinity;
    scale = std::min(scale, kLargestScale);
    const double unit = 1 / scale;
    for (size_t i = 0; i < n; ++i) {
      for (size_t j = i / kLanes<double> * kLanes<double>; j < width; j += kLanes<double>) {
        store<double>(M[i] + j, finite ? load<double>(M[i] + j) * unit : Doubles{});
      }
    }
    return finite ? scale : kNaN;
  }

  template <size_t Count>
  void write_vectors(size_t first, size_t thread, T* rows) {
    const size_t n = n_;
    Vector<T>* z = &columns_[thread * n * kVectors];
    std::fill_n(z, n * Count, Vector<T>{});
    for (size_t j = 0; j < std::min(Count * W, n - first); ++j) {
      z[(first + j) * Count + j / W][j % W] = 1;
    }
    rotate<Count>(z, log_, first, W);
    reflect<Count>(z, Triangle<T>{reflectors_.data(), n});
    for (size_t j = 0; j < Count; ++j) {
      T* targets[W];
      for (size_t lane = 0; lane < W; ++lane) {
        const size_t column = first + j * W + lane;
        targets[lane] = column < n ? rows + ranks_[column] * n : &unused_rows_[thread * n];
      }
      scatter(z + j, Count, n, targets);
    }
  }

  const size_t n_, threads_;
  RowReduction reduction_;
  Scratch<T> reflectors_, unused_rows_;
  Scratch<double> diagonal_, subdiagonal_;
  Scratch<size_t> ranks_;
  Scratch<Vector<T>> columns_;
  RotationLog<T> log_;
  Grading<T> grading_;
};

}  // namespace matrl::MATRL_SET
