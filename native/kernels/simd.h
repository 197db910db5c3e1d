// Vectors as wide as the instruction set that this is compiled for, from the vector extensions of
// GCC and Clang. MATRL_SET names that set, and keeps each compilation in a namespace of its own.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

// Small arrays of vectors stay in registers only if every loop over them is unrolled.
#define MATRL_UNROLL _Pragma("GCC unroll 16")
#define MATRL_INLINE inline __attribute__((always_inline))

namespace matrl::MATRL_SET {

// MATRL_WIDE gives AVX2 the shapes of AVX-512, so that any x86 machine can test those.
#if defined(__AVX512F__) || defined(MATRL_WIDE)
constexpr size_t kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr size_t kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr size_t kVectorBytes = 16, kRegisters = 32;
#else
constexpr size_t kVectorBytes = 16, kRegisters = 16;
#endif

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

template <class T>
constexpr size_t kLanes = kVectorBytes / sizeof(T);

template <class T, size_t Lanes>
struct VectorType {
  typedef T Type __attribute__((vector_size(Lanes * sizeof(T))));
};

template <class T, size_t Lanes = kLanes<T>>
using Vector = typename VectorType<T, Lanes>::Type;

using Doubles = Vector<double>;
// What comparing Doubles gives: all bits set in the lanes where the comparison holds.
using Mask = decltype(Doubles{} < Doubles{});

constexpr size_t round_up(size_t value, size_t multiple) {
  return (value + multiple - 1) / multiple * multiple;
}

// A vector of T from memory that holds any floating type, at any alignment.
template <class T, size_t Lanes = kLanes<T>, class Stored>
MATRL_INLINE Vector<T, Lanes> load(const Stored* source) {
  Vector<Stored, Lanes> stored;
  std::memcpy(&stored, source, sizeof stored);
  return __builtin_convertvector(stored, Vector<T, Lanes>);
}

template <class T, size_t Lanes = kLanes<T>, class Stored>
MATRL_INLINE void store(Stored* target, Vector<T, Lanes> value) {
  const auto stored = __builtin_convertvector(value, Vector<Stored, Lanes>);
  std::memcpy(target, &stored, sizeof stored);
}

template <class T>
MATRL_INLINE double sum_of_lanes(Vector<T> value) {
  T total = 0;
  MATRL_UNROLL
  for (size_t lane = 0; lane < kLanes<T>; ++lane) total += value[lane];
  return total;
}

MATRL_INLINE Doubles square_root(Doubles x) {
#if defined(__AVX512F__)
  return _mm512_maskz_sqrt_pd(0xFF, x);
#elif defined(MATRL_WIDE)
  for (size_t lane = 0; lane < kLanes<double>; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
#elif defined(__AVX2__)
  return _mm256_sqrt_pd(x);
#elif defined(__SSE2__)
  return _mm_sqrt_pd(x);
#elif defined(__aarch64__)
  return vsqrtq_f64(x);
#else
  return Doubles{std::sqrt(x[0]), std::sqrt(x[1])};
#endif
}

MATRL_INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_movepi64_mask((__m512i)mask);
#elif defined(MATRL_WIDE)
  return mask[0] | mask[1] | mask[2] | mask[3] | mask[4] | mask[5] | mask[6] | mask[7];
#elif defined(__AVX2__)
  return _mm256_movemask_pd((__m256d)mask);
#else
  return mask[0] | mask[1];
#endif
}

MATRL_INLINE Doubles magnitude(Doubles x) { return (Doubles)((Mask)x & ~(Mask)(-Doubles{})); }

// `value`, which must not be negative, with the sign of `sign`.
MATRL_INLINE Doubles with_sign_of(Doubles value, Doubles sign) {
  return (Doubles)((Mask)value | ((Mask)sign & (Mask)(-Doubles{})));
}

// The same functions for one number, so that a formula can serve a vector and a number alike.
MATRL_INLINE double square_root(double x) { return std::sqrt(x); }
MATRL_INLINE double magnitude(double x) { return std::abs(x); }
MATRL_INLINE double with_sign_of(double value, double sign) { return std::copysign(value, sign); }

// Whether the processor can add up products of bfloat16, at twice float32's rate.
inline bool has_bfloat16() {
#if defined(__AVX512F__)
  return __builtin_cpu_supports("avx512bf16");
#else
  return false;
#endif
}

// *a and each lane of b hold two bfloat16. Only if `has_bfloat16`.
MATRL_INLINE Vector<float> plus_bfloat16_pairs(Vector<float> total, [[maybe_unused]] const float* a,
                                               [[maybe_unused]] Vector<float> b) {
#if defined(__AVX512F__)
  // The intrinsic would need a fourth compilation of every kernel.
  asm("vdpbf16ps %2, %1, %0" : "+v"(total) : "v"(_mm512_set1_ps(*a)), "v"(b));
#endif
  return total;
}

// Swaps the upper right and lower left Span x Span squares between two rows that are Span apart.
template <class T, size_t Span, size_t... Lane>
MATRL_INLINE void swap_squares(Vector<T>& upper, Vector<T>& lower, std::index_sequence<Lane...>) {
  constexpr size_t W = kLanes<T>;
  const Vector<T> a = upper, b = lower;
#if defined(__clang__)
  upper = __builtin_shufflevector(a, b, (Lane & Span ? W + Lane - Span : Lane)...);
  lower = __builtin_shufflevector(a, b, (Lane & Span ? W + Lane : Lane + Span)...);
#else
  using Indices = decltype(a < b);
  upper = __builtin_shuffle(a, b, Indices{(Lane & Span ? W + Lane - Span : Lane)...});
  lower = __builtin_shuffle(a, b, Indices{(Lane & Span ? W + Lane : Lane + Span)...});
#endif
}

// A square with as many rows as a vector has lanes, held in registers.
template <class T>
struct Square {
  Vector<T> rows[kLanes<T>];

  MATRL_INLINE Square() {}

  MATRL_INLINE Square(const T* source, size_t stride) {
    MATRL_UNROLL
    for (size_t i = 0; i < kLanes<T>; ++i) rows[i] = load<T>(source + i * stride);
  }

  template <size_t Span = kLanes<T> / 2>
  MATRL_INLINE Square& transpose() {
    MATRL_UNROLL
    for (size_t i = 0; i < kLanes<T>; ++i) {
      if (!(i & Span)) {
        swap_squares<T, Span>(rows[i], rows[i | Span], std::make_index_sequence<kLanes<T>>{});
      }
    }
    if constexpr (Span > 1) transpose<Span / 2>();
    return *this;
  }

  // Lane i is the sum of row i. It uses the square up.
  template <size_t Span = kLanes<T> / 2>
  MATRL_INLINE Vector<T> sum_of_each_row() {
    MATRL_UNROLL
    for (size_t i = 0; i < Span; ++i) {
      swap_squares<T, Span>(rows[i], rows[i + Span], std::make_index_sequence<kLanes<T>>{});
      rows[i] += rows[i + Span];
    }
    if constexpr (Span > 1) return sum_of_each_row<Span / 2>();
    return rows[0];
  }

  // Replaces what lies above the diagonal by the mirror image of what lies below it.
  MATRL_INLINE Square& mirror_lower() {
    Square image = *this;
    image.transpose();
    Vector<T> lane = {};
    for (size_t k = 0; k < kLanes<T>; ++k) lane[k] = static_cast<T>(k);
    MATRL_UNROLL
    for (size_t k = 0; k < kLanes<T>; ++k) {
      rows[k] = lane > static_cast<T>(k) ? image.rows[k] : rows[k];
    }
    return *this;
  }

  MATRL_INLINE void write(T* target, size_t stride) const {
    MATRL_UNROLL
    for (size_t i = 0; i < kLanes<T>; ++i) store<T>(target + i * stride, rows[i]);
  }
};

// Calls work(count) with the count, from 1 to Most, as a compile-time constant.
template <size_t Most, class Work>
MATRL_INLINE void with_constant(size_t count, Work work) {
  if constexpr (Most > 1) {
    if (count < Most) return with_constant<Most - 1>(count, work);
  }
  work(std::integral_constant<size_t, Most>{});
}

}  // namespace matrl::MATRL_SET
