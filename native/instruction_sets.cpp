#include "kernels.h"

namespace matrl {

// Each is defined by one compilation of kernels/kernels.cpp.
namespace portable {
InstructionSet describe();
}
namespace avx2 {
InstructionSet describe();
}
namespace avx512 {
InstructionSet describe();
}

namespace {

std::vector<InstructionSet> detect() {
  std::vector<InstructionSet> sets;
#ifdef MATRL_X86
  // These also ask whether the operating system saves the wide registers.
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
#ifndef MATRL_AVX512_FROM_AVX2
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
#endif
      sets.push_back(avx512::describe());
    sets.push_back(avx2::describe());
  }
#endif
  sets.push_back(portable::describe());
  return sets;
}

}  // namespace

const std::vector<InstructionSet>& instruction_sets() {
  static const std::vector<InstructionSet> sets = detect();
  return sets;
}

}  // namespace matrl
