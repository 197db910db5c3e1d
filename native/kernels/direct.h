// Shares a batch out among the threads, for the kernels of the direct route.
#pragma once

#include <atomic>
#include <mutex>

#include "eigh.h"
#include "hermitian_eigh.h"
#include "lane_derivatives.h"
#include "powers.h"
#include "single_eigh.h"
#include "spectral.h"
#include "svd.h"

namespace matrl::MATRL_SET {

template <class T>
double pass_cycles(const Stack<T>& stack) {
  return static_cast<double>(stack.rows * stack.columns / 2 + 32);
}

// Starts to fetch a small member from memory, while there is arithmetic to hide the wait.
template <class T>
void prefetch(const Stack<T>& stack, size_t member) {
  constexpr size_t kCacheLine = 64, kMostBytes = 1 << 14;
  const size_t length = stack.rows * stack.columns;
  if (member >= stack.count || length * sizeof(T) > kMostBytes) return;
  for (size_t at = 0; at < length; at += kCacheLine / sizeof(T)) {
    __builtin_prefetch(stack[member] + at, !std::is_const_v<T>, 2);
  }
}

// Calls work(workspace, item) for each item, which goes to one thread.
template <class Work>
void share_each(size_t count, double cycles, size_t threads, Work work) {
  share_items(count, cycles, threads, [&](Workspace& workspace, size_t begin, size_t end) {
    for (size_t item = begin; item < end; ++item) work(workspace, item);
  });
}

// For work of a few products on each member, which tiny matrices do a group at a time.
template <class T, class OnGroup, class OnMember>
void share_by_size(const Stack<const T>& stack, double products, size_t threads, OnGroup on_group,
                   OnMember on_member) {
  const size_t n = stack.rows;
  if (n <= kMostInLanes<T>) {
    const double cycles = products * static_cast<double>(n * n * (n + kLanes<T>));
    share_each(group_count<T>(stack.count), cycles, threads,
               [&](Workspace&, size_t group) { on_group(group); });
  } else {
    share_matrices(stack.count, n, products * product_cycles<T>(n, n), threads,
                   [&](Workspace& workspace, size_t begin, size_t end) {
                     for (size_t member = begin; member < end; ++member) {
                       on_member(workspace, member);
                     }
                   });
  }
}

// From general.cpp.
template <class Entry>
const GeneralKernels<Entry>& general_kernels();

template <class Entry, class Interface = DirectKernels<Entry>>
class CompiledDirect : public Interface {
  using T = RealOf<Entry>;
  // Up to this size, the rotations of several groups stay in a core's cache together.
  static constexpr size_t kMostSideBySide = kVectorBytes == 64 ? 28 : 40;
  // With fewer items than this for each thread, the threads would not finish together.
  static constexpr size_t kLeastItemsEach = 4;
  // The multiplications of real numbers in one of entries.
  static constexpr double kWork = kIsComplex<Entry> ? 4 : 1;

  // Of a few products on a group of these, with one in each lane.
  static double lane_cycles(const Stack<Entry>& stack, double products) {
    const size_t n = std::min(stack.rows, stack.columns);
    return kWork * products * static_cast<double>(stack.rows * stack.columns * (n + 4));
  }

  const GeneralKernels<Entry>& general() const override { return general_kernels<Entry>(); }

  Extremes extremes(Stack<const Entry> A, double damping, SkewLimits skew,
                    size_t threads) const override {
    Extremes all = kNoExtremes;
    std::mutex mutex;
    share_items(A.count, pass_cycles(A), threads, [&](Workspace&, size_t begin, size_t end) {
      const Extremes own = extremes_of(A, damping, skew, begin, end);
      std::lock_guard<std::mutex> lock(mutex);
      all = merged(all, own);
    });
    return all;
  }

  void symmetrise(Stack<const Entry> A, double rounding, Stack<Entry> out,
                  size_t threads) const override {
    share_items(A.count, 2 * pass_cycles(A), threads, [&](Workspace&, size_t begin, size_t end) {
      for (size_t member = begin; member < end; ++member) {
        const Survey found = survey(A[member], A.rows, A.rows, /*symmetric=*/true);
        symmetric_part(A[member], A.rows, found.skew <= rounding * found.norm ? T(1) : T(0.5),
                       out[member]);
      }
    });
  }

  void eigh(const Eigh<Entry>& call, size_t threads) const override {
    const size_t count = call.matrices.count, n = call.matrices.rows;
    const double cycles = static_cast<double>(n * n * (4 * n + 100));
    auto share = [&](size_t items, double cycles_each, auto make_solver) {
      share_items(items, cycles_each, threads, [&](Workspace& workspace, size_t begin, size_t end) {
        auto solver = make_solver(workspace);
        for (size_t item = begin; item < end; ++item) solver.decompose(call, item);
      });
    };
    if constexpr (kIsComplex<Entry>) {
      share(group_count<double>(count), 2 * cycles,
            [&](Workspace& own) { return HermitianEigh<Entry>(own, n); });
    } else if (call.in_lanes) {
      constexpr size_t kGroups = kMostParts / kParts<T>;
      const size_t groups = group_count<T>(count);
#ifdef __clang__
      // Clang fuses other products in each of the two forms below, so their last bits differ. The
      // choice is then made as for a small machine, whatever the number of threads.
      constexpr size_t sharers = 4;
#else
      const size_t sharers = threads;
#endif
      if (n <= kMostSideBySide && groups >= kLeastItemsEach * kGroups * sharers) {
        share((groups + kGroups - 1) / kGroups, kGroups * cycles,
              [&](Workspace& own) { return LaneEigh<T, kGroups>(own, n); });
      } else {
        share(groups, cycles, [&](Workspace& own) { return LaneEigh<T, 1>(own, n); });
      }
    } else {
      share(count, cycles / 4,
            [&](Workspace& own) { return SingleEigh<T>(own, n, count == 1 ? threads : 1); });
    }
  }

  void assemble(const Eigensystem<Entry>& system, Stack<Entry> out, size_t threads) const override {
    auto on_member = [&](Workspace& workspace, size_t member) {
      prefetch(system.rows, member + 1);
      prefetch(out, member);
      assemble_one(workspace, system, out, member);
    };
    if constexpr (kIsComplex<Entry>) {
      share_each(out.count, kWork * product_cycles<T>(out.rows, out.rows), threads, on_member);
    } else {
      share_by_size(
          system.rows, 1, threads, [&](size_t group) { assemble_group(system, out, group); },
          on_member);
    }
  }

  void differentiate(const Eigensystem<Entry>& system, Stack<const Entry> direction,
                     Stack<Entry> out, size_t threads) const override {
    if constexpr (kIsComplex<Entry>) {
      share_each(group_count<double>(out.count), lane_cycles(out, 4), threads,
                 [&](Workspace& workspace, size_t group) {
                   differentiate_complex(workspace, system, direction, out, group);
                 });
    } else {
      share_by_size(
          direction, 4, threads,
          [&](size_t group) { differentiate_group(system, direction, out, group); },
          [&](Workspace& workspace, size_t member) {
            prefetch(system.rows, member + 1);
            prefetch(direction, member + 1);
            prefetch(out, member);
            differentiate_one(workspace, system, direction, out, member);
          });
    }
  }

  void differentiate_polar(const Eigensystem<Entry>& system, Stack<const Entry> unitary,
                           Stack<const Entry> direction, Stack<Entry> out,
                           size_t threads) const override {
    share_each(group_count<double>(out.count), lane_cycles(out, 5), threads,
               [&](Workspace& workspace, size_t group) {
                 MATRL_SET::differentiate_polar(workspace, system, unitary, direction, out, group);
               });
  }

  void differentiate_power(const WholePower<Entry>& call, Stack<const Entry> direction,
                           size_t threads) const override {
    share_each(group_count<double>(direction.count), lane_cycles(call.out, 4), threads,
               [&](Workspace& workspace, size_t group) {
                 LanePower<Entry>(workspace, call).differentiate(workspace, direction, group);
               });
  }

  bool svd(const Svd<Entry>& call, size_t threads) const override {
    const size_t rows = call.matrices.rows, columns = call.matrices.columns;
    const size_t n = std::min(rows, columns);
    const double cycles = kWork * static_cast<double>(n * n * (12 * (rows + columns) + 100));
    std::atomic<bool> succeeded{true};
    share_items(group_count<double>(call.matrices.count), cycles, threads,
                [&](Workspace& workspace, size_t begin, size_t end) {
                  LaneSvd<Entry> solver(workspace, call);
                  for (size_t group = begin; group < end; ++group) {
                    if (!solver.decompose(group)) succeeded = false;
                  }
                });
    return succeeded;
  }

  std::vector<size_t> raise(const WholePower<Entry>& call, PowerSizes most,
                            size_t threads) const override {
    const size_t count = call.out.count, n = call.out.rows;
    std::vector<size_t> beyond;
    std::mutex mutex;
    auto judge = [&](size_t member, PowerSizes sizes) {
      if (call.exponent > 0 || member >= count || sizes.are_below(most)) return;
      std::lock_guard<std::mutex> lock(mutex);
      beyond.push_back(member);
    };
    if (kIsComplex<Entry> || n <= kMostRaisedInLanes) {
      share_items(group_count<double>(count), lane_cycles(call.out, 2), threads,
                  [&](Workspace& workspace, size_t begin, size_t end) {
                    LanePower<Entry> power(workspace, call);
                    for (size_t group = begin; group < end; ++group) power.raise(group, judge);
                  });
    } else if constexpr (!kIsComplex<Entry>) {
      share_matrices(count, n, 2 * product_cycles<T>(n, n), threads,
                     [&](Workspace& workspace, size_t begin, size_t end) {
                       for (size_t member = begin; member < end; ++member) {
                         judge(member, raise_one(workspace, call, member));
                       }
                     });
    }
    return beyond;
  }
};

}  // namespace matrl::MATRL_SET
