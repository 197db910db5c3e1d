// Moves matrices between a stack and vectors that hold one member in each lane.
#pragma once

#include <algorithm>

#include "kernels.h"
#include "simd.h"

namespace matrl::MATRL_SET {

// The members that share a vector. In a short last group, the spare lanes repeat the last member,
// and so compute and write just what its own lane does.
template <class T>
struct Group {
  T* members[kLanes<T>];

  Group(T* data, size_t count, size_t length, size_t group) {
    for (size_t lane = 0; lane < kLanes<T>; ++lane) {
      members[lane] = data + std::min(group * kLanes<T> + lane, count - 1) * length;
    }
  }

  Group(const Stack<T>& stack, size_t group)
      : Group(stack.data, stack.count, stack.rows * stack.columns, group) {}
};

template <class T>
size_t group_count(size_t members) {
  return round_up(members, kLanes<T>) / kLanes<T>;
}

// target[at][lane] = sources[lane][at]
template <class T>
void gather(const T* const* sources, size_t length, Vector<T>* target) {
  constexpr size_t W = kLanes<T>;
  if (length < W) {
    for (size_t lane = 0; lane < W; ++lane) {
      for (size_t at = 0; at < length; ++at) {
        reinterpret_cast<T*>(target + at)[lane] = sources[lane][at];
      }
    }
    return;
  }
  for (size_t next = 0; next < length; next += W) {
    const size_t at = std::min(next, length - W);  // the last square overlaps the one before
    Square<T> square;
    MATRL_UNROLL
    for (size_t lane = 0; lane < W; ++lane) square.rows[lane] = load<T>(sources[lane] + at);
    square.transpose().write(reinterpret_cast<T*>(target + at), W);
  }
}

// targets[lane][at] = source[at * step][lane]
template <class T>
void scatter(const Vector<T>* source, size_t step, size_t length, T* const* targets) {
  constexpr size_t W = kLanes<T>;
  const T* entries = reinterpret_cast<const T*>(source);
  if (length < W) {
    for (size_t at = 0; at < length; ++at) {
      MATRL_UNROLL
      for (size_t lane = 0; lane < W; ++lane) targets[lane][at] = entries[at * step * W + lane];
    }
    return;
  }
  for (size_t next = 0; next < length; next += W) {
    const size_t at = std::min(next, length - W);
    Square<T> square(entries + at * step * W, step * W);
    square.transpose();
    MATRL_UNROLL
    for (size_t lane = 0; lane < W; ++lane) store<T>(targets[lane] + at, square.rows[lane]);
  }
}

// A vector of T has the lanes of this many vectors of doubles: its parts.
template <class T>
constexpr size_t kParts = kLanes<T> / kLanes<double>;

template <class T>
MATRL_INLINE Doubles load_part(const Vector<T>& whole, size_t part) {
  return load<double>(reinterpret_cast<const T*>(&whole) + part * kLanes<double>);
}

template <class T>
MATRL_INLINE void store_part(Vector<T>& whole, size_t part, Doubles value) {
  store<double>(reinterpret_cast<T*>(&whole) + part * kLanes<double>, value);
}

}  // namespace matrl::MATRL_SET
