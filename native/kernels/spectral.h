// f(A) and its derivative from eigenvectors, which are the rows of V^T.
//
// f(A) = V f(L) V^T. Its derivative along E is V (F o V^T E V) V^T, where F holds the divided
// differences of f between the eigenvalues L (Daleckii and Krein's formula).
#pragma once

#include "lanes.h"
#include "products.h"
#include "scalars.h"

namespace matrl::MATRL_SET {

// Up to this size a matrix would be mostly padding, so each lane takes one instead.
template <class T>
constexpr size_t kMostInLanes = kLanes<T> * 3 / 4;

// From an array with an entry for each eigenvalue: a run of one member's, and zeros beyond its
// last.
template <class T>
MATRL_INLINE Doubles along(const Eigensystem<T>& system, const double* all, size_t member,
                           size_t first) {
  const size_t n = system.rows.rows;
  const double* own = all + member * n;
  if (first + kLanes<double> <= n) return load<double>(own + first);
  Doubles values = {};
  for (size_t j = first; j < n; ++j) values[j - first] = own[j];
  return values;
}

// From such an array: entry k of each member from the first on, repeating the batch's last.
template <class T>
MATRL_INLINE Doubles across(const Eigensystem<T>& system, const double* all, size_t first,
                            size_t k) {
  Doubles values = {};
  MATRL_UNROLL
  for (size_t lane = 0; lane < kLanes<double>; ++lane) {
    values[lane] = all[std::min(first + lane, system.rows.count - 1) * system.rows.rows + k];
  }
  return values;
}

// rows^T diag(f(values)) rows, with the real and imaginary parts of an entry in columns of their
// own.
template <class Entry, class T = RealOf<Entry>>
Matrix<T> weighted_gram(Workspace& workspace, const Eigensystem<Entry>& system, size_t member) {
  const size_t n = system.rows.rows, width = kIsComplex<Entry> ? 2 * n : n;
  const Scratch<T> weights(workspace, round_up(n, kBlock<T>));
  for_blocks<T>(workspace, n, [&](size_t first) {
    for (size_t k = first; k < first + kBlock<T>; k += kLanes<double>) {
      store<double>(&weights[k],
                    value_at(along(system, system.values, member, k), system.function));
    }
  });
  const T* rows = reinterpret_cast<const T*>(system.rows[member]);
  const Matrix<T> Vt = read<T>(workspace, rows, n, width);
  Matrix<T> M(workspace, width, width);
  multiply<T>(workspace, M, Left<T>::transpose_of(Vt), Vt, Shape::kSymmetric, 1, {},
              weights.data());
  return M;
}

template <class T>
void assemble_one(Workspace& workspace, const Eigensystem<T>& system, const Stack<T>& out,
                  size_t member) {
  write(workspace, weighted_gram(workspace, system, member), out[member]);
}

// (a + ib)(c - id) = (ac + bd) + i(bc - ad), and the real product holds all four sums.
template <class T>
void assemble_one(Workspace& workspace, const Eigensystem<std::complex<T>>& system,
                  const Stack<std::complex<T>>& out, size_t member) {
  const size_t n = out.rows;
  const Matrix<T> M = weighted_gram(workspace, system, member);
  for_blocks<T>(workspace, n, [&](size_t first) {
    for (size_t i = first; i < std::min(n, first + kBlock<T>); ++i) {
      const T *a = M[2 * i], *b = M[2 * i + 1];
      for (size_t j = 0; j < n; ++j) {
        out[member][i * n + j] = {a[2 * j] + b[2 * j + 1], b[2 * j] - a[2 * j + 1]};
      }
    }
  });
}

// Multiplies the symmetric M by the slopes between a member's eigenvalues, entry by entry.
template <class Kind, class T>
void multiply_by_slopes(Workspace& workspace, const Matrix<T>& M, const Eigensystem<T>& system,
                        size_t member) {
  constexpr size_t W = kLanes<double>;
  const size_t n = M.rows, count = M.padded_columns() / W;
  const Scratch<Kind> all(workspace, workspace.team.size * count);
  Kind* points = all.data() + workspace.team.rank * count;
  for (size_t j = 0; j < count; ++j) {
    points[j] =
        Kind::of(system, [&](const double* each) { return along(system, each, member, j * W); });
  }
  for_blocks<T>(workspace, n, [&](size_t first) {
    for (size_t i = first; i < std::min(n, first + kBlock<T>); ++i) {
      const Kind own = points[i / W].spread(i % W);
      for (size_t j = 0; j < first + kBlock<T>; j += W) {
        store<double>(M[i] + j,
                      load<double>(M[i] + j) * slope(own, points[j / W], system.function));
      }
    }
    mirror_block(M, first);
  });
}

template <class T>
void differentiate_one(Workspace& workspace, const Eigensystem<T>& system,
                       const Stack<const T>& direction, const Stack<T>& out, size_t member) {
  const size_t n = direction.rows;
  const Matrix<T> Vt = read<T>(workspace, system.rows[member], n, n);
  Matrix<T> M = read<T>(workspace, direction[member], n, n, 0.5);
  fold(workspace, M, M, 1, 1);
  M = product(workspace, Vt, M);
  M = product(workspace, M, transposed(workspace, Vt), Shape::kSymmetric);
  with_points(system,
              [&](auto kind) { multiply_by_slopes<decltype(kind)>(workspace, M, system, member); });
  M = product(workspace, M, Vt);
  M = product(workspace, Left<T>::transpose_of(Vt), M, Shape::kSymmetric);
  write(workspace, M, out[member]);
}

// A group of tiny matrices, one in each lane.
template <class T>
class Tiny {
 public:
  explicit Tiny(size_t size) : n(size) { std::fill_n(entries_, n * n, Vector<T>{}); }

  Tiny(const Stack<const T>& stack, size_t group) : n(stack.rows) {
    gather(Group<const T>(stack, group).members, n * n, entries_);
  }

  void write(const Stack<T>& stack, size_t group) const {
    scatter(entries_, 1, n * n, Group<T>(stack, group).members);
  }

  Vector<T>& operator()(size_t i, size_t j) { return entries_[i * n + j]; }

  // Entry (i, j) becomes the sum of term(i, j, k) over k.
  template <class Summand>
  MATRL_INLINE void set(Shape shape, Summand term) {
    for (size_t i = 0; i < n; ++i) {
      for (size_t j = shape == Shape::kSymmetric ? i : 0; j < n; ++j) {
        Vector<T> total = {};
        for (size_t k = 0; k < n; ++k) total += term(i, j, k);
        (*this)(i, j) = total;
        if (shape == Shape::kSymmetric) (*this)(j, i) = total;
      }
    }
  }

  const size_t n;

 private:
  Vector<T> entries_[kMostInLanes<T> * kMostInLanes<T>];
};

template <class T>
void assemble_group(const Eigensystem<T>& system, const Stack<T>& out, size_t group) {
  Tiny<T> Vt(system.rows, group), result(Vt.n);
  Vector<T> weights[kMostInLanes<T>] = {};
  for (size_t k = 0; k < Vt.n; ++k) {
    for (size_t part = 0; part < kParts<T>; ++part) {
      const Doubles values =
          across(system, system.values, group * kLanes<T> + part * kLanes<double>, k);
      store_part<T>(weights[k], part, value_at(values, system.function));
    }
  }
  result.set(Shape::kSymmetric,
             [&](size_t i, size_t j, size_t k) { return Vt(k, i) * weights[k] * Vt(k, j); });
  result.write(out, group);
}

template <class Kind, class T>
void multiply_by_slopes(Tiny<T>& M, const Eigensystem<T>& system, size_t group) {
  for (size_t part = 0; part < kParts<T>; ++part) {
    const size_t first = group * kLanes<T> + part * kLanes<double>;
    Kind points[kMostInLanes<T>];
    for (size_t k = 0; k < M.n; ++k) {
      points[k] =
          Kind::of(system, [&](const double* all) { return across(system, all, first, k); });
      for (size_t j = 0; j <= k; ++j) {
        const Doubles entry =
            load_part<T>(M(j, k), part) * slope(points[j], points[k], system.function);
        store_part<T>(M(j, k), part, entry);
        store_part<T>(M(k, j), part, entry);
      }
    }
  }
}

template <class T>
void differentiate_group(const Eigensystem<T>& system, const Stack<const T>& direction,
                         const Stack<T>& out, size_t group) {
  Tiny<T> Vt(system.rows, group), M(direction, group), half(Vt.n);
  half.set(Shape::kGeneral, [&](size_t i, size_t j, size_t k) {
    return Vt(i, k) * (M(k, j) * T(0.5) + M(j, k) * T(0.5));
  });
  M.set(Shape::kSymmetric, [&](size_t i, size_t j, size_t k) { return half(i, k) * Vt(j, k); });
  with_points(system, [&](auto kind) { multiply_by_slopes<decltype(kind)>(M, system, group); });
  half.set(Shape::kGeneral, [&](size_t i, size_t j, size_t k) { return M(i, k) * Vt(k, j); });
  M.set(Shape::kSymmetric, [&](size_t i, size_t j, size_t k) { return Vt(k, i) * half(k, j); });
  M.write(out, group);
}

}  // namespace matrl::MATRL_SET
