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
  static size_t groups_for(size_t n) { return std::clamp<size_t>(72 / (n * n), 1, 8); }

  LaneMachine(Workspace& workspace, const LaneProgram& program, size_t n)
      : program_(program),
        n_(n),
        size_(n * n),
        most_groups_(groups_for(n)),
        matrices_(workspace, program.matrices * most_groups_ * size_),
        spare_(workspace, size_ + n),
        numbers_(workspace, program.numbers * most_groups_),
        on_matrices_(form_for(n)) {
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
      auto each = [&](auto work) __attribute__((always_inline)) {
        Doubles* const out = numbers(operands[0]);
        const Doubles *const x = numbers(operands[1]), *const y = numbers(line.operands.back());
        for (size_t g = 0; g < groups; ++g) out[g] = work(x[g], y[g], out[g]);
      };
      using D = Doubles;
      switch (line.operation) {
        case LaneProgram::kAdd:
          each([](D x, D y, D) { return x + y; });
          break;
        case LaneProgram::kSubtract:
          each([](D x, D y, D) { return x - y; });
          break;
        case LaneProgram::kMultiply:
          each([](D x, D y, D) { return x * y; });
          break;
        case LaneProgram::kDivide:
          each([](D x, D y, D) { return x / y; });
          break;
        case LaneProgram::kLarger:
          each([](D x, D y, D) { return ((x > y) | (x != x)) ? x : y; });
          break;
        case LaneProgram::kLess:
          each([](D x, D y, D) { return x < y ? D{} + 1 : D{}; });
          break;
        case LaneProgram::kRoot:
          each([](D x, D, D) { return square_root(x); });
          break;
        case LaneProgram::kOctave:
          each([](D x, D, D) { return (D)((Mask)x & (Mask)(D{} + kInfinity)); });
          break;
        case LaneProgram::kSetNumber:
          each([](D where, D value, D old) { return where != 0 ? value : old; });
          break;
        case LaneProgram::kJumpUnless:
          if (!is_set(numbers(operands[0]), groups)) next = operands[1];
          break;
        default:
          (this->*on_matrices_)(line, groups);
      }
    }
  }

 private:
  using OnMatrices = void (LaneMachine::*)(const LaneProgram::Line&, size_t) const;

  static OnMatrices form_for([[maybe_unused]] size_t n) {
    if constexpr (kHasFixedSizes<N>) {
      if (n == 3) return &LaneMachine::of_size<3>;
      if (n == 4) return &LaneMachine::of_size<4>;
    }
    return &LaneMachine::of_any_size;
  }

  template <size_t Size>
  __attribute__((flatten)) void of_size(const LaneProgram::Line& line, size_t groups) const {
    on_matrices(line, groups, Size, [](N* X, const N* A) { invert_in_registers<Size>(X, A); });
  }

  void of_any_size(const LaneProgram::Line& line, size_t groups) const {
    on_matrices(line, groups, n_, [&](N* X, const N* A) {
      std::copy_n(A, size_, spare_.data());
      invert_in_lanes(X, spare_.data(), &spare_[size_], n_);
    });
  }

  static bool is_set(const Doubles* x, size_t groups) {
    Mask found = {};
    for (size_t g = 0; g < groups; ++g) found |= x[g] != 0;
    return any(found);
  }

  template <class Invert>
  MATRL_INLINE void on_matrices(const LaneProgram::Line& line, size_t groups, size_t n,
                                Invert invert) const {
    const size_t* const operands = line.operands.data();
    const size_t size = n * n, count = line.operands.size();
    // The groups of one register lie side by side.
    auto M = [&](size_t i) { return matrix(operands[i], 0); };
    auto x = [&](size_t i) { return numbers(operands[i]); };
    if (line.operation == LaneProgram::kNorm) {
      Doubles* const out = x(0);
      const N* X = M(1);
      for (size_t g = 0; g < groups; ++g, X += size) {
        out[g] = square_root(real_part(inner_product(X, X, size)));
      }
      return;
    }
    N* const out = M(0);
    if (line.operation == LaneProgram::kProduct) {
      const N *const left = M(1), *const right = M(2), *const addend = count > 3 ? M(3) : nullptr;
      for (size_t at = 0; at < groups * size; at += size) {
        multiply_in_lanes(out + at, left + at, right + at, addend ? addend + at : nullptr, n);
      }
    } else if (line.operation == LaneProgram::kInverse) {
      const N* const X = M(1);
      for (size_t at = 0; at < groups * size; at += size) invert(out + at, X + at);
    } else if (line.operation == LaneProgram::kSum) {
      sum(operands, count, groups, n);
    } else if (line.operation == LaneProgram::kSetMatrix) {
      const Doubles* const flags = x(1);
      const N* const X = M(2);
      for (size_t g = 0, at = 0; g < groups; ++g) {
        const Mask where = flags[g] != 0;
        for (size_t k = 0; k < size; ++k, ++at) out[at] = choose(where, X[at], out[at]);
      }
    } else if constexpr (std::is_same_v<N, Complexes>) {
      for (size_t at = 0; at < groups * size; ++at) out[at] = M(1)[at] * N{*x(2), *x(3)};
    }
  }

  MATRL_INLINE void sum(const size_t* operands, size_t count, size_t groups, size_t n) const {
    N* const out = matrix(operands[0], 0);
    const size_t size = n * n;
    if (count == 2) std::fill_n(out, groups * size, N{});
    if (count > 2) {
      with_constant<LaneProgram::kMostTerms>(count / 2 - 1, [&](auto terms) {
        constexpr size_t kTerms = terms();
        const Doubles* weights[kTerms];
        const N* sources[kTerms];
        for (size_t k = 0; k < kTerms; ++k) {
          weights[k] = numbers(operands[2 + 2 * k]), sources[k] = matrix(operands[3 + 2 * k], 0);
        }
        for (size_t g = 0, at = 0; g < groups; ++g) {
          Doubles own[kTerms];
          for (size_t k = 0; k < kTerms; ++k) own[k] = weights[k][g];
          for (size_t entry = 0; entry < size; ++entry, ++at) {
            N total = sources[0][at] * own[0];
            for (size_t k = 1; k < kTerms; ++k) total = total + sources[k][at] * own[k];
            out[at] = total;
          }
        }
      });
    }
    const Doubles* const shifts = numbers(operands[1]);
    if (!is_set(shifts, groups)) return;
    for (size_t g = 0; g < groups; ++g) {
      const N shift = from_real<N>(shifts[g]);
      for (size_t i = 0; i < n; ++i)
        out[g * size + i * (n + 1)] = out[g * size + i * (n + 1)] + shift;
    }
  }

  const LaneProgram& program_;
  const size_t n_, size_, most_groups_;
  const Scratch<N> matrices_, spare_;
  const Scratch<Doubles> numbers_;
  const OnMatrices on_matrices_;
};

}  // namespace matrl::MATRL_SET
