// Householder's reduction to tridiagonal form, with one matrix in each lane.
//
// Step k applies the reflector I - tau u u^T from both sides, as A -= u w^T + w u^T, where
// p = tau A u and w = p - (tau u^T p / 2) u. See Golub and Van Loan, Matrix Computations, 8.3.1.
#pragma once

#include "numbers.h"

namespace matrl::MATRL_SET {

// The update of the step before, whose reflector is v, is delayed until this step forms A u. So the
// matrix is passed over once and not twice.
struct LaneReduction {
  Triangle<Doubles> A;
  const Doubles* v;
  const Doubles* w;
  const Doubles* u;
  Doubles* p;

  template <size_t Rows>
  MATRL_INLINE void update_and_multiply(size_t first) const {
    Doubles* row[Rows];
    Doubles own_v[Rows], own_w[Rows], own_u[Rows], total[Rows];
    MATRL_UNROLL
    for (size_t i = 0; i < Rows; ++i) {
      row[i] = A[first + i];
      own_v[i] = v[first + i], own_w[i] = w[first + i], own_u[i] = u[first + i];
      total[i] = p[first + i];
    }
    MATRL_UNROLL
    for (size_t i = 0; i < Rows; ++i) {
      MATRL_UNROLL
      for (size_t j = i; j < Rows; ++j) {
        const Doubles entry = row[i][first + j] - own_v[i] * own_w[j] - own_w[i] * own_v[j];
        row[i][first + j] = entry;
        total[i] += entry * own_u[j];
        if (j != i) total[j] += entry * own_u[i];
      }
    }
    for (size_t j = first + Rows; j < A.n; ++j) {
      const Doubles v_j = v[j], w_j = w[j], u_j = u[j];
      Doubles p_j = p[j];
      MATRL_UNROLL
      for (size_t i = 0; i < Rows; ++i) {
        const Doubles entry = row[i][j] - own_v[i] * w_j - own_w[i] * v_j;
        row[i][j] = entry;
        total[i] += entry * u_j;
        p_j += entry * own_u[i];
      }
      p[j] = p_j;
    }
    MATRL_UNROLL
    for (size_t i = 0; i < Rows; ++i) p[first + i] = total[i];
  }
};

// Entry k of the diagonal and of the subdiagonal is written at k * step. Row k of A is left
// holding reflector k: its tau on the diagonal, and its u after that. `spare` has 3 n entries.
inline void tridiagonalise(Triangle<Doubles> A, Doubles* diagonal, Doubles* subdiagonal,
                           size_t step, Doubles* spare) {
  constexpr size_t kRows = kRegisters / 8;
  const size_t n = A.n;
  for (size_t j = 0; j < 2 * n; ++j) spare[j] = Doubles{};
  const Doubles* v = spare;
  Doubles *w = spare + n, *p = spare + 2 * n;
  for (size_t k = 0; k < n; ++k) {
    Doubles* u = A[k];
    const Doubles v_k = v[k], w_k = w[k];
    for (size_t j = k; j < n; ++j) {
      u[j] = u[j] - v_k * w[j] - w_k * v[j];
      p[j] = Doubles{};
    }
    diagonal[k * step] = u[k];
    if (k + 2 >= n) {
      subdiagonal[k * step] = k + 1 < n ? u[k + 1] : Doubles{};
      continue;
    }
    Doubles tau;
    subdiagonal[k * step] = make_reflector(u + k + 1, n - k - 1, tau);
    u[k] = tau;

    const LaneReduction reduction{A, v, w, u, p};
    for (size_t first = k + 1; first < n; first += kRows) {
      with_constant<kRows>(n - first,
                           [&](auto rows) { reduction.update_and_multiply<rows()>(first); });
    }
    Doubles along = {};
    for (size_t j = k + 1; j < n; ++j) along += p[j] * u[j];
    along *= tau / 2;
    for (size_t j = k + 1; j < n; ++j) w[j] = tau * (p[j] - along * u[j]);
    v = u;
  }
}

}  // namespace matrl::MATRL_SET
