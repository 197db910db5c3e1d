// Derivatives with one small member in each vector lane, in float64.
#pragma once

#include "numbers.h"
#include "spectral.h"

namespace matrl::MATRL_SET {

// The derivative of spectral.h, for complex matrices.
template <class Entry>
void differentiate_complex(Workspace& workspace, const Eigensystem<Entry>& system,
                           const Stack<const Entry>& direction, const Stack<Entry>& out,
                           size_t group) {
  const size_t n = out.rows;
  const Vectors<Complexes> Vt(workspace, n, n), M(workspace, n, n), half(workspace, n, n);
  const Members rows(system.rows.strided(), group), E(direction.strided(), group);
  Vt.set([&](size_t k, size_t i) { return rows.at(k, i); });
  M.set([&](size_t i, size_t j) { return E.hermitian_at(i, j); });
  half.set_sums(n, [&](size_t k, size_t j, size_t i) { return conjugate(Vt[k][i]) * M[i][j]; });
  M.set_sums(n, [&](size_t k, size_t l, size_t j) { return half[k][j] * Vt[l][j]; });
  with_points(system, [&](auto kind) {
    const Scratch<decltype(kind)> points(workspace, n);
    for (size_t k = 0; k < n; ++k) {
      points[k] = kind.of(system, [&](const double* all) {
        return across(system, all, group * kLanes<double>, k);
      });
    }
    M.set(
        [&](size_t k, size_t l) { return M[k][l] * slope(points[k], points[l], system.function); });
  });
  half.set_sums(n, [&](size_t k, size_t j, size_t l) { return M[k][l] * conjugate(Vt[l][j]); });
  M.set_sums(n, [&](size_t i, size_t j, size_t k) { return Vt[k][i] * half[k][j]; });
  Members(out.strided(), group).fill([&](size_t i, size_t j) { return hermitian_at(M, i, j); });
}

// The derivative of U = L V^H along G, as polar_derivative.py explains it. With Y = G V
// and K = L^H Y, it is (L ((K - K^H) / (s_i + s_j)) + (Y - L K) / s_j) V^H for a tall matrix.
template <class Entry>
void differentiate_polar(Workspace& workspace, const Eigensystem<Entry>& system,
                         const Stack<const Entry>& unitary, const Stack<const Entry>& direction,
                         const Stack<Entry>& out, size_t group) {
  using N = Numbers<Entry>;
  const bool is_wide = out.rows < out.columns;
  const size_t n = system.rows.rows, m = std::max(out.rows, out.columns);
  const Vectors<N> Vt(workspace, n, n), K(workspace, n, n), turn(workspace, n, n);
  const Vectors<N> tall(workspace, m, n), L(workspace, m, n), Y(workspace, m, n);
  const Scratch<Doubles> s(workspace, n);
  for (size_t k = 0; k < n; ++k) s[k] = across(system, system.values, group * kLanes<double>, k);
  const Members rows(system.rows.strided(), group);
  Vt.set([&](size_t k, size_t i) { return rows.at(k, i); });
  auto times_vectors = [&](const Stack<const Entry>& stack, const Vectors<N>& target) {
    const Members M(stack.strided(), group);
    tall.set([&](size_t i, size_t j) { return is_wide ? conjugate(M.at(j, i)) : M.at(i, j); });
    target.set_sums(n, [&](size_t i, size_t k, size_t j) { return tall[i][j] * Vt[k][j]; });
  };
  // An infinite part of the derivative is dropped.
  auto inverse = [](Doubles x) { return x == 0 ? Doubles{} : 1 / x; };
  times_vectors(unitary, L);
  times_vectors(direction, Y);
  K.set_sums(m, [&](size_t k, size_t l, size_t i) { return conjugate(L[i][k]) * Y[i][l]; });
  turn.set(
      [&](size_t k, size_t l) { return (K[k][l] - conjugate(K[l][k])) * inverse(s[k] + s[l]); });
  tall.set_sums(n, [&](size_t i, size_t l, size_t k) { return L[i][k] * turn[k][l]; });
  for (size_t i = 0; m > n && i < m; ++i) {
    for (size_t k = 0; k < n; ++k) subtract_multiple(Y[i], L[i][k], K[k], n);
    for (size_t l = 0; l < n; ++l) tall[i][l] = tall[i][l] + Y[i][l] * inverse(s[l]);
  }
  Y.set_sums(n, [&](size_t i, size_t j, size_t k) { return tall[i][k] * conjugate(Vt[k][j]); });
  Members(out.strided(), group).fill([&](size_t i, size_t j) {
    return is_wide ? conjugate(Y[j][i]) : Y[i][j];
  });
}

}  // namespace matrl::MATRL_SET
