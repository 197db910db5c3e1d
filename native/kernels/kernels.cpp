// Shares each batch out among the threads. Compiled once for each instruction set.
#include "kernels.h"

#include <mutex>

#include "band_inverses.h"
#include "band_reduction.h"
#include "band_restoration.h"
#include "eigh.h"
#include "run.h"
#include "single_eigh.h"
#include "spectral.h"
#include "tiled.h"

#define MATRL_TEXT(name) #name
#define MATRL_NAME(name) MATRL_TEXT(name)

namespace matrl::MATRL_SET {
namespace {

// About what a check costs.
constexpr size_t kProductsInCheck = 3;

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

template <class T, class Stored>
void run_in(const Schedule& schedule, const Call<Stored>& call, size_t threads) {
  const Stack<const Stored>& A = call.input;
  const double products = static_cast<double>(schedule.program.registers() + kProductsInCheck);
  const double cycles = products * product_cycles<T>(A.rows, A.columns);
  share_matrices(A.count, A.columns, cycles, threads,
                 [&](Workspace& workspace, size_t begin, size_t end) {
                   Run<T, Stored> run(workspace, schedule, call);
                   for (size_t member = begin; member < end; ++member) {
                     prefetch(A, member + 1);
                     for (const Stack<Stored>& result : call.results) prefetch(result, member);
                     const double error = run.member(member);
                     if (workspace.team.rank == 0) call.errors[member] = error;
                   }
                 });
}

// For work of a few products on each member, which tiny matrices do a group at a time.
template <class T, class OnGroup, class OnMember>
void share_by_size(const Stack<const T>& stack, double products, size_t threads, OnGroup on_group,
                   OnMember on_member) {
  const size_t n = stack.rows;
  if (n <= kMostInLanes<T>) {
    const double cycles = products * static_cast<double>(n * n * (n + kLanes<T>));
    share_items(group_count<T>(stack.count), cycles, threads,
                [&](Workspace&, size_t begin, size_t end) {
                  for (size_t group = begin; group < end; ++group) on_group(group);
                });
  } else {
    share_matrices(stack.count, n, products * product_cycles<T>(n, n), threads,
                   [&](Workspace& workspace, size_t begin, size_t end) {
                     for (size_t member = begin; member < end; ++member) {
                       on_member(workspace, member);
                     }
                   });
  }
}

template <class T>
class Compiled final : public Kernels<T> {
  Survey norm_and_trace(const T* A, size_t rows, size_t columns) const override {
    Survey found = survey(A, rows, columns, /*symmetric=*/false);
    for (size_t i = 0; i < std::min(rows, columns); ++i) found.trace += A[i * columns + i];
    return found;
  }

  Extremes extremes(Stack<const T> A, double damping, SkewLimits skew,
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

  void symmetrise(Stack<const T> A, double rounding, Stack<T> out, size_t threads) const override {
    share_items(A.count, 2 * pass_cycles(A), threads, [&](Workspace&, size_t begin, size_t end) {
      for (size_t member = begin; member < end; ++member) {
        const Survey found = survey(A[member], A.rows, A.rows, /*symmetric=*/true);
        symmetric_part(A[member], A.rows, found.skew <= rounding * found.norm ? T(1) : T(0.5),
                       out[member]);
      }
    });
  }

  bool any_definite(Stack<const T> A, double share, double share_with_zeros) const override {
    const size_t n = A.rows;
    bool found = false;
    alone([&](Workspace& workspace) {
      for (size_t member = 0; member < A.count && !found; ++member) {
        const Matrix<T> R = read<T>(workspace, A[member], n, n);
        bool has_zeros = false;
        for (size_t i = 0; i < n; ++i) has_zeros |= R[i][i] == 0;
        const T kept = static_cast<T>(1 - (has_zeros ? share_with_zeros : share));
        for (size_t i = 0; i < n; ++i) R[i][i] = R[i][i] == 0 ? 1 : R[i][i] * kept;
        found = Cholesky<T>(workspace.team, R).run();
      }
    });
    return found;
  }

  void are_definite(Stack<const T> A, char* found, size_t threads) const override {
    const size_t n = A.rows;
    auto task = [&](Workspace& workspace, size_t begin, size_t end) {
      for (size_t member = begin; member < end; ++member) {
        const Matrix<T> R = read<T>(workspace, A[member], n, n);
        const bool definite = Cholesky<T>(workspace.team, R).run();
        if (workspace.team.rank == 0) found[member] = definite;
      }
    };
    const double cycles = product_cycles<T>(n, n) / 4;
    // One triangle fits a core's cache at every size, so whole matrices are the better share.
    if (A.count >= threads) return share_items(A.count, cycles, threads, task);
    share_matrices(A.count, n, cycles, threads, task);
  }

  void eigh(Stack<const T> A, double* values, Stack<T> rows, bool in_lanes,
            size_t threads) const override {
    const size_t n = A.rows;
    const double cycles = static_cast<double>(n * n * (4 * n + 100));
    if (!in_lanes) {
      return share_items(A.count, cycles / 4, threads,
                         [&](Workspace& workspace, size_t begin, size_t end) {
                           SingleEigh<T> solver(workspace, n, A.count == 1 ? threads : 1);
                           for (size_t member = begin; member < end; ++member) {
                             solver.decompose(A[member], values + member * n, rows[member]);
                           }
                         });
    }
    share_items(group_count<T>(A.count), cycles, threads,
                [&](Workspace& workspace, size_t begin, size_t end) {
                  LaneEigh<T> solver(workspace, n);
                  for (size_t group = begin; group < end; ++group) {
                    solver.decompose(A, values, rows, group);
                  }
                });
  }

  void assemble(const Eigensystem<T>& system, Stack<T> out, size_t threads) const override {
    share_by_size(
        system.rows, 1, threads, [&](size_t group) { assemble_group(system, out, group); },
        [&](Workspace& workspace, size_t member) {
          prefetch(system.rows, member + 1);
          prefetch(out, member);
          assemble_one(workspace, system, out, member);
        });
  }

  void differentiate(const Eigensystem<T>& system, Stack<const T> direction, Stack<T> out,
                     size_t threads) const override {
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

  void inverse_factor(Stack<const T> A, Stack<T> out, size_t threads) const override {
    const size_t n = A.rows;
    auto task = [&](Workspace& workspace, size_t begin, size_t end) {
      for (size_t member = begin; member < end; ++member) {
        const Matrix<T> M = read<T>(workspace, A[member], n, n);
        write(workspace, MATRL_SET::inverse_factor(workspace, M), out[member]);
      }
    };
    share_matrices(A.count, n, product_cycles<T>(n, n), threads, task);
  }

  void multiply(const Product<T>& product, size_t threads) const override {
    if constexpr (std::is_same_v<T, float>) {
      if (product.coarse && has_bfloat16()) return multiply_in_tiles<T, true>(product, threads);
    }
    multiply_in_tiles<T, false>(product, threads);
  }

  size_t reduce_to_band(const Reduction<T>& reduction, size_t threads) const override {
    size_t rows = 0;
    together(threads, [&](Workspace& workspace) {
      const size_t found = BandReduction<T>(workspace, reduction).run();
      if (workspace.team.rank == 0) rows = found;
    });
    return rows;
  }

  void restore_from_band(const Restoration<T>& restoration, size_t threads) const override {
    std::atomic<size_t> next{0};
    together(threads,
             [&](Workspace& workspace) { BandRestoration<T>(workspace, restoration).run(next); });
  }

  std::vector<size_t> count_eigenvalues(const Band& band, const std::vector<double>& points,
                                        size_t threads) const override {
    return MATRL_SET::count_eigenvalues(band, points, threads);
  }

  void sum_inverses(const Band& band, const PartialFractions& fractions, const Strided<T>& out,
                    size_t threads) const override {
    MATRL_SET::sum_inverses(band, fractions, out, threads);
  }

  void execute(const Program& program, const std::vector<Stack<const T>>& inputs,
               const std::vector<Stack<T>>& outputs, size_t threads) const override {
    const Stack<const T>& first = inputs[0];
    const double products = static_cast<double>(program.registers());
    auto task = [&](Workspace& workspace, size_t begin, size_t end) {
      Executor<T> executor(workspace, program);
      for (size_t member = begin; member < end; ++member) {
        for (size_t i = 0; i < inputs.size(); ++i) {
          executor.input(i) = read<T>(workspace, inputs[i][member], inputs[i].rows, first.columns);
        }
        executor.run();
        for (size_t i = 0; i < outputs.size(); ++i) {
          const double weight = program.outputs()[i].weight;
          write(workspace, scaled(workspace, executor.output(i), weight), outputs[i][member]);
        }
        executor.release_outputs();
      }
    };
    share_matrices(first.count, first.columns,
                   products * product_cycles<T>(first.rows, first.columns), threads, task);
  }

  void run(const Schedule& schedule, const Call<T>& call, size_t threads) const override {
    if (schedule.in_double) return run_in<double>(schedule, call, threads);
    run_in<T>(schedule, call, threads);
  }
};

}  // namespace

InstructionSet describe() {
  static const Compiled<float> in_single;
  static const Compiled<double> in_double;
  return {MATRL_NAME(MATRL_SET), has_bfloat16(), in_single, in_double};
}

}  // namespace matrl::MATRL_SET
