// Runs a LaneProgram. A member's result does not depend on the other lanes, since a loop changes
// its state only for the members that still need it.
#pragma once

#include "general.h"
#include "lane_factors.h"

namespace matrl::MATRL_SET {

template <class N>
class LaneMachine {
 public:
  // Each operation runs on this many groups of lanes, which spreads the cost of reading it.
  static size_t groups_for(size_t n) { return n <= 4 ? 4 : n <= 8 ? 2 : 1; }

  LaneMachine(Workspace& workspace, const LaneProgram& program, size_t n)
      : program_(program),
        n_(n),
        size_(n * n),
        most_groups_(groups_for(n)),
        matrices_(workspace, program.matrices * most_groups_ * size_),
        spare_(workspace, size_ + n),
        numbers_(workspace, program.numbers * most_groups_) {
    for (size_t i = 0; i < program.constants.size(); ++i) {
      std::fill_n(numbers(i), most_groups_, Doubles{} + program.constants[i]);
    }
  }

  N* matrix(size_t index, size_t group) const {
    return &matrices_[(index * most_groups_ + group) * size_];
  }
  Doubles* numbers(size_t index) const { return &numbers_[index * most_groups_]; }

  void run(size_t groups) const {
    for (size_t next = 0; next < program_.lines.size();) {
      const LaneProgram::Line& line = program_.lines[next++];
      const size_t* const operands = line.operands.data();
      if (line.operation != LaneProgram::kJumpUnless) {
        execute(line.operation, operands, line.operands.size(), groups);
        continue;
      }
      Mask is_set = {};
      for (size_t g = 0; g < groups; ++g) is_set |= numbers(operands[0])[g] != 0;
      if (!any(is_set)) next = operands[1];
    }
  }

 private:
  MATRL_INLINE void execute(LaneProgram::Operation operation, const size_t* operands, size_t count,
                            size_t groups) const {
    size_t g;
    auto x = [&](size_t i) -> Doubles& { return numbers(operands[i])[g]; };
    auto M = [&](size_t i) { return matrix(operands[i], g); };
    auto each = [&](auto work) __attribute__((always_inline)) {
      for (g = 0; g < groups; ++g) work();
    };
    switch (operation) {
      case LaneProgram::kAdd:
        return each([&] { x(0) = x(1) + x(2); });
      case LaneProgram::kSubtract:
        return each([&] { x(0) = x(1) - x(2); });
      case LaneProgram::kMultiply:
        return each([&] { x(0) = x(1) * x(2); });
      case LaneProgram::kDivide:
        return each([&] { x(0) = x(1) / x(2); });
      case LaneProgram::kLarger:
        return each([&] { x(0) = ((x(1) > x(2)) | (x(1) != x(1))) ? x(1) : x(2); });
      case LaneProgram::kLess:
        return each([&] { x(0) = x(1) < x(2) ? Doubles{} + 1 : Doubles{}; });
      case LaneProgram::kRoot:
        return each([&] { x(0) = square_root(x(1)); });
      case LaneProgram::kOctave:
        return each([&] { x(0) = (Doubles)((Mask)x(1) & (Mask)(Doubles{} + kInfinity)); });
      case LaneProgram::kNorm:
        return each([&] { x(0) = square_root(real_part(inner_product(M(1), M(1), size_))); });
      case LaneProgram::kProduct:
        return each([&] { multiply_in_lanes(M(0), M(1), M(2), count > 3 ? M(3) : nullptr, n_); });
      case LaneProgram::kInverse:
        return each([&] {
          std::copy_n(M(1), size_, spare_.data());
          invert_in_lanes(M(0), spare_.data(), &spare_[size_], n_);
        });
      case LaneProgram::kSum:
        return each([&] { sum(operands, count, g); });
      case LaneProgram::kTurn:
        return each([&] { turn(M(0), M(1), {x(2), x(3)}); });
      case LaneProgram::kSetNumber:
        return each([&] { x(0) = x(1) != 0 ? x(2) : x(0); });
      case LaneProgram::kSetMatrix:
        return each([&] { set_where(x(1) != 0, M(0), M(2)); });
      case LaneProgram::kJumpUnless:
        return;
    }
  }

  MATRL_INLINE void sum(const size_t* operands, size_t count, size_t group) const {
    constexpr size_t kAtOnce = 3;
    N* const out = matrix(operands[0], group);
    const size_t size = size_;
    if (count == 2) std::fill_n(out, size, N{});
    for (size_t first = 2; first < count; first += 2 * kAtOnce) {
      with_constant<kAtOnce>((count - first) / 2, [&](auto terms) __attribute__((always_inline)) {
        constexpr size_t kTerms = terms();
        Doubles weights[kTerms];
        const N* sources[kTerms];
        for (size_t k = 0; k < kTerms; ++k) {
          weights[k] = numbers(operands[first + 2 * k])[group];
          sources[k] = matrix(operands[first + 2 * k + 1], group);
        }
        for (size_t at = 0; at < size; ++at) {
          N total = first > 2 ? out[at] : N{};
          MATRL_UNROLL
          for (size_t k = 0; k < kTerms; ++k) total = total + sources[k][at] * weights[k];
          out[at] = total;
        }
      });
    }
    const N shift = from_real<N>(numbers(operands[1])[group]);
    for (size_t at = 0; at < size; at += n_ + 1) out[at] = out[at] + shift;
  }

  void turn(N* out, const N* source, Complexes factor) const {
    for (size_t at = 0; at < size_; ++at) {
      if constexpr (std::is_same_v<N, Complexes>) {
        out[at] = source[at] * factor;
      } else {
        out[at] = source[at] * factor.real;
      }
    }
  }

  MATRL_INLINE void set_where(Mask where, N* out, const N* source) const {
    for (size_t at = 0, size = size_; at < size; ++at) out[at] = choose(where, source[at], out[at]);
  }

  const LaneProgram& program_;
  const size_t n_, size_, most_groups_;
  const Scratch<N> matrices_, spare_;
  const Scratch<Doubles> numbers_;
};

}  // namespace matrl::MATRL_SET
