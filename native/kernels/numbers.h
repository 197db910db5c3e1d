// Real or complex numbers in float64, one in each vector lane, and what lane kernels share.
//
// The two kinds have the same operations, so that one routine serves both.
#pragma once

#include <algorithm>
#include <complex>

#include "kernels.h"
#include "triangle.h"
#include "workspace.h"

namespace matrl::MATRL_SET {

struct Complexes {
  Doubles real, imaginary;
};

// What a stack of these entries is computed in.
template <class Entry>
using Numbers = std::conditional_t<kIsComplex<Entry>, Complexes, Doubles>;

MATRL_INLINE Complexes operator+(Complexes a, Complexes b) {
  return {a.real + b.real, a.imaginary + b.imaginary};
}
MATRL_INLINE Complexes operator-(Complexes a, Complexes b) {
  return {a.real - b.real, a.imaginary - b.imaginary};
}
MATRL_INLINE Complexes operator-(Complexes a) { return {-a.real, -a.imaginary}; }
MATRL_INLINE Complexes operator*(Complexes a, Complexes b) {
  return {a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real};
}
MATRL_INLINE Complexes operator*(Complexes a, Doubles b) { return {a.real * b, a.imaginary * b}; }
MATRL_INLINE Complexes operator/(Complexes a, Doubles b) { return {a.real / b, a.imaginary / b}; }

MATRL_INLINE Doubles real_part(Doubles a) { return a; }
MATRL_INLINE Doubles real_part(Complexes a) { return a.real; }
MATRL_INLINE Doubles imaginary_part(Doubles) { return Doubles{}; }
MATRL_INLINE Doubles imaginary_part(Complexes a) { return a.imaginary; }
MATRL_INLINE Doubles conjugate(Doubles a) { return a; }
MATRL_INLINE Complexes conjugate(Complexes a) { return {a.real, -a.imaginary}; }
MATRL_INLINE Doubles squared_size(Doubles a) { return a * a; }
MATRL_INLINE Doubles squared_size(Complexes a) {
  return a.real * a.real + a.imaginary * a.imaginary;
}
MATRL_INLINE Doubles reciprocal(Doubles a) { return 1 / a; }
MATRL_INLINE Complexes reciprocal(Complexes a) { return conjugate(a) * (1 / squared_size(a)); }
MATRL_INLINE Doubles choose(Mask first, Doubles a, Doubles b) { return first ? a : b; }
MATRL_INLINE Complexes choose(Mask first, Complexes a, Complexes b) {
  return {first ? a.real : b.real, first ? a.imaginary : b.imaginary};
}

template <class N>
MATRL_INLINE N from_real(Doubles a) {
  if constexpr (std::is_same_v<N, Complexes>) {
    return {a, Doubles{}};
  } else {
    return a;
  }
}

// a^H b
template <class N>
MATRL_INLINE N inner_product(const N* a, const N* b, size_t length) {
  // With two sums, each addition need not wait for the one before.
  N even = length % 2 ? conjugate(a[0]) * b[0] : N{}, odd = {};
  for (size_t at = length % 2; at < length; at += 2) {
    even = even + conjugate(a[at]) * b[at];
    odd = odd + conjugate(a[at + 1]) * b[at + 1];
  }
  return even + odd;
}

template <class N>
MATRL_INLINE Doubles squared_norm(const N* a, size_t length) {
  Doubles total = {};
  for (size_t at = 0; at < length; ++at) total += squared_size(a[at]);
  return total;
}

// target -= weight * source
template <class N>
MATRL_INLINE void subtract_multiple(N* target, N weight, const N* source, size_t length) {
  for (size_t at = 0; at < length; ++at) target[at] = target[at] - weight * source[at];
}

// Divides each lane by a power of two near its largest entry, and returns that. A lane that is not
// finite becomes zero, and its scale is NaN.
template <class N>
Doubles normalise(N* entries, size_t count) {
  Mask largest = least_exponent();
  for (size_t at = 0; at < count; ++at) {
    largest = larger_exponent(largest, real_part(entries[at]));
    largest = larger_exponent(largest, imaginary_part(entries[at]));
  }
  const Mask finite = (Doubles)largest < kInfinity;
  const Doubles most = Doubles{} + kLargestScale;
  const Doubles scale = (Doubles)largest < most ? (Doubles)largest : most, unit = 1 / scale;
  for (size_t at = 0; at < count; ++at) entries[at] = choose(finite, entries[at] * unit, N{});
  return finite ? scale : Doubles{} + kNaN;
}

// Turns x into the u, with u[0] = 1, for which (I - tau u u^H)^H x is a real multiple of the first
// axis, as LAPACK's larfg does. Returns that multiple. Where x is one already, tau is 0, which
// keeps a diagonal matrix exact.
template <class N>
Doubles make_reflector(N* x, size_t length, N& tau) {
  const N head = x[0];
  const Doubles tail = squared_norm(x + 1, length - 1);
  const Mask needed = tail + squared_size(imaginary_part(head)) > kVanishing;
  const Doubles image = -with_sign_of(square_root(squared_size(head) + tail), real_part(head));
  const N step = head - from_real<N>(image), factor = choose(needed, reciprocal(step), N{});
  tau = choose(needed, -step / image, N{});
  x[0] = from_real<N>(Doubles{} + 1);
  for (size_t j = 1; j < length; ++j) x[j] = x[j] * factor;
  return needed ? image : real_part(head);
}

// x = (I - tau u u^H) x
template <class N>
MATRL_INLINE void apply_reflector(N* x, N tau, const N* u, size_t length) {
  subtract_multiple(x, tau * inner_product(u, x, length), u, length);
}

// One member of a stack for each lane. In a short last group, the spare lanes repeat the last
// member, and so compute and write just what its own lane does.
template <class Entry>
class Members {
  static constexpr size_t W = kLanes<double>;
  using N = Numbers<std::remove_const_t<Entry>>;
  using Real = RealOf<std::remove_const_t<Entry>>;

 public:
  Members(const Strided<Entry>& stack, size_t group) : stack_(stack) {
    for (size_t lane = 0; lane < W; ++lane) {
      starts_[lane] = stack.data + std::min(group * W + lane, stack.count - 1) * stack.member_step;
    }
  }

  Entry* operator[](size_t lane) const { return starts_[lane]; }

  MATRL_INLINE N at(size_t i, size_t j) const {
    const size_t place = i * stack_.row_step + j * stack_.column_step;
    return gathered([&](size_t lane) { return starts_[lane][place]; });
  }

  // Of the Hermitian part.
  MATRL_INLINE N hermitian_at(size_t i, size_t j) const {
    return at(i, j) * (Doubles{} + 0.5) + conjugate(at(j, i)) * (Doubles{} + 0.5);
  }

  template <class EntryOf>
  static MATRL_INLINE N gathered(EntryOf entry_of) {
    Doubles real = {}, imaginary = {};
    MATRL_UNROLL
    for (size_t lane = 0; lane < W; ++lane) {
      const auto entry = entry_of(lane);
      real[lane] = std::real(entry), imaginary[lane] = std::imag(entry);
    }
    if constexpr (std::is_same_v<N, Complexes>) {
      return {real, imaginary};
    } else {
      return real;
    }
  }

  static MATRL_INLINE auto entry_in(N value, size_t lane) {
    const Real real = static_cast<Real>(real_part(value)[lane]);
    if constexpr (std::is_same_v<N, Complexes>) {
      return std::complex<Real>(real, static_cast<Real>(value.imaginary[lane]));
    } else {
      return real;
    }
  }

  // Entry (i, j) becomes value_at(i, j).
  template <class ValueAt>
  MATRL_INLINE void fill(ValueAt value_at) const {
    for (size_t i = 0; i < stack_.rows; ++i) {
      for (size_t j = 0; j < stack_.columns; ++j) {
        const N value = value_at(i, j);
        const size_t place = i * stack_.row_step + j * stack_.column_step;
        MATRL_UNROLL
        for (size_t lane = 0; lane < W; ++lane) starts_[lane][place] = entry_in(value, lane);
      }
    }
  }

 private:
  const Strided<Entry> stack_;
  Entry* starts_[W];
};

// Scratch memory for some vectors of one length.
template <class N>
class Vectors {
 public:
  Vectors(Workspace& workspace, size_t count, size_t length)
      : memory_(workspace, count * length), count_(count), length_(length) {}

  N* operator[](size_t index) const { return memory_.data() + index * length_; }

  // Entry j of vector i becomes value_at(i, j).
  template <class ValueAt>
  MATRL_INLINE void set(ValueAt value_at) const {
    for (size_t i = 0; i < count_; ++i) {
      for (size_t j = 0; j < length_; ++j) (*this)[i][j] = value_at(i, j);
    }
  }

  // It becomes the sum of term(i, j, k) over k up to `depth`.
  template <class Summand>
  MATRL_INLINE void set_sums(size_t depth, Summand term) const {
    set([&](size_t i, size_t j) {
      N total = {};
      for (size_t k = 0; k < depth; ++k) total = total + term(i, j, k);
      return total;
    });
  }

  void set_to_identity() const {
    std::fill_n(memory_.data(), count_ * length_, N{});
    for (size_t i = 0; i < std::min(count_, length_); ++i) {
      (*this)[i][i] = from_real<N>(Doubles{} + 1);
    }
  }

 private:
  Scratch<N> memory_;
  size_t count_, length_;
};

template <class N>
MATRL_INLINE N hermitian_at(const Vectors<N>& M, size_t i, size_t j) {
  return (M[i][j] + conjugate(M[j][i])) * (Doubles{} + 0.5);
}

}  // namespace matrl::MATRL_SET
