// Shares a batch of general matrices out among the threads. Compiled once for each instruction set.
#include <atomic>
#include <mutex>

#include "lane_machine.h"
#include "lane_solves.h"
#include "lanes.h"

namespace matrl::MATRL_SET {
namespace {

template <class Entry>
class CompiledGeneral final : public GeneralKernels<Entry> {
  using N = Numbers<Entry>;
  static constexpr size_t W = kLanes<double>;

  // Of one product, on a group.
  static double cycles(size_t n, size_t columns) {
    return static_cast<double>((kIsComplex<Entry> ? 4 : 1) * n * columns * (n + 8));
  }

  std::vector<size_t> run(const LaneProgram& program, Stack<const Entry> inputs, Stack<Entry> out,
                          double most_doubt, size_t threads) const override {
    const size_t n = out.rows, groups = group_count<double>(out.count);
    const size_t at_once = LaneMachine<N>::groups_for(n);
    std::vector<size_t> doubtful;
    std::mutex mutex;
    auto task = [&](Workspace& workspace, size_t begin, size_t end) {
      const LaneMachine<N> machine(workspace, program, n);
      std::vector<size_t> own;
      for (size_t first = begin * at_once; first < end * at_once; first += at_once) {
        const size_t count = std::min(at_once, groups - first);
        for (size_t g = 0; g < count; ++g) {
          const Members given(inputs.strided(), first + g);
          for (size_t input = 0; input < program.inputs; ++input) {
            read_lanes(given, input * n * n, n * n, machine.matrix(input, g));
          }
        }
        machine.run(count);
        for (size_t g = 0; g < count; ++g) {
          write_lanes(machine.matrix(program.result, g), n * n, Members(out.strided(), first + g));
          const Mask is_doubtful = ~(machine.numbers(program.doubt)[g] <= most_doubt);
          if (!any(is_doubtful)) continue;
          for (size_t lane = 0, member = (first + g) * W; lane < W; ++lane, ++member) {
            if (is_doubtful[lane] && member < out.count) own.push_back(member);
          }
        }
      }
      const std::lock_guard<std::mutex> lock(mutex);
      doubtful.insert(doubtful.end(), own.begin(), own.end());
    };
    // About one line in eight is a product.
    const double each = static_cast<double>(at_once * program.lines.size()) * cycles(n, n) / 8;
    share_items((groups + at_once - 1) / at_once, each, threads, task);
    std::sort(doubtful.begin(), doubtful.end());
    return doubtful;
  }

  bool solve(const Solve<Entry>& call, size_t threads) const override {
    std::atomic<bool> is_sound{true};
    share_items(group_count<double>(call.A.count),
                cycles(call.A.rows, call.A.rows + call.X.columns), threads,
                [&](Workspace& workspace, size_t begin, size_t end) {
                  LaneSolver<N> solver(workspace, call);
                  for (size_t group = begin; group < end && is_sound; ++group) {
                    if (!solver.solve(call, group)) is_sound = false;
                  }
                });
    return is_sound;
  }
};

}  // namespace

template <class Entry>
const GeneralKernels<Entry>& general_kernels() {
  static const CompiledGeneral<Entry> kernels;
  return kernels;
}

template const GeneralKernels<float>& general_kernels();
template const GeneralKernels<double>& general_kernels();
template const GeneralKernels<std::complex<float>>& general_kernels();
template const GeneralKernels<std::complex<double>>& general_kernels();

}  // namespace matrl::MATRL_SET
