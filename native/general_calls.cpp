// The part of the Python module for general matrices. matrl_schedules/backends/native_general.py
// says what each function does.
#include <map>

#include "arrays.h"
#include "general.h"

namespace matrl {
namespace {

using Optional = std::optional<StridedArray>;

// Far more than any recorded program takes.
constexpr size_t kMostRegisters = 1 << 16;

// The kinds of an operation's operands: n for a number, m for a matrix and l for a line. Those
// after a * may be repeated or left out.
const std::map<std::string, std::pair<LaneProgram::Operation, std::string>> kOperations{
    {"add", {LaneProgram::kAdd, "nnn"}},
    {"subtract", {LaneProgram::kSubtract, "nnn"}},
    {"multiply", {LaneProgram::kMultiply, "nnn"}},
    {"divide", {LaneProgram::kDivide, "nnn"}},
    {"larger", {LaneProgram::kLarger, "nnn"}},
    {"less", {LaneProgram::kLess, "nnn"}},
    {"root", {LaneProgram::kRoot, "nn"}},
    {"octave", {LaneProgram::kOctave, "nn"}},
    {"norm", {LaneProgram::kNorm, "nm"}},
    {"product", {LaneProgram::kProduct, "mmm*m"}},
    {"inverse", {LaneProgram::kInverse, "mm"}},
    {"sum", {LaneProgram::kSum, "mn*nm"}},
    {"turn", {LaneProgram::kTurn, "mmnn"}},
    {"set number", {LaneProgram::kSetNumber, "nnn"}},
    {"set matrix", {LaneProgram::kSetMatrix, "mnm"}},
    {"jump unless", {LaneProgram::kJumpUnless, "nl"}},
};

const std::map<std::string, SolveOptions::Kind> kSolves{
    {"cholesky", SolveOptions::kCholesky},
    {"cholesky solve", SolveOptions::kCholeskySolve},
    {"triangular", SolveOptions::kTriangular},
    {"lu", SolveOptions::kByLu}};

std::string kinds_of(const std::string& pattern, size_t count) {
  const size_t star = pattern.find('*');
  std::string kinds = pattern.substr(0, star);
  while (star != std::string::npos && kinds.size() < count) kinds += pattern.substr(star + 1);
  require(kinds.size() == count, "an operation has the wrong number of operands");
  return kinds;
}

std::vector<size_t> run_in_lanes(const LaneProgram& program, const Array& inputs, const Array& out,
                                 double most_doubt, size_t threads) {
  return dispatch_direct(out, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    const auto X = squares<Entry>(out);
    const auto given = stack<const Entry>(inputs, X.count, program.inputs * X.rows, X.rows);
    return kernels.general().run(program, given, X, most_doubt, threads);
  });
}

template <class Entry>
Strided<Entry> dense(const Optional& array, size_t count, size_t rows, size_t columns) {
  if (!array) return {};
  const auto found = strided<Entry>(*array, count, rows, columns, /*in_row_order=*/false);
  require((rows - 1) * found.row_step + (columns - 1) * found.column_step + 1 == rows * columns,
          "a matrix has gaps, or entries that share their memory");
  return found;
}

bool solve(const std::string& kind, bool upper, bool unit_diagonal, const StridedArray& A,
           const Optional& B, const Optional& X, const Optional& LU,
           const std::optional<Array>& pivots, size_t threads) {
  require(kSolves.count(kind), "there is no such solve");
  require(kind == "lu" || (X && !LU && !pivots && !(B && kind == "cholesky")),
          "this solve takes other tensors");
  return dispatch_direct(A, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    const size_t count = stack<const Entry>(A).count, n = stack<const Entry>(A).rows;
    const size_t columns = B ? stack<const Entry>(*B).columns : n;
    Solve<Entry> call{{kSolves.at(kind), upper, unit_diagonal},
                      dense<const Entry>(A, count, n, n),
                      dense<const Entry>(B, count, n, columns),
                      dense<Entry>(X, count, n, columns),
                      dense<Entry>(LU, count, n, n),
                      nullptr};
    if (pivots) call.pivots = stack<int32_t>(*pivots, 1, count, n).data;
    return kernels.general().solve(call, threads);
  });
}

}  // namespace

LaneProgram::LaneProgram(size_t input_count, std::vector<double> constant_values,
                         const std::vector<NamedLine>& named_lines, size_t result_register,
                         size_t doubt_register)
    : inputs(input_count),
      matrices(input_count),
      numbers(constant_values.size()),
      constants(std::move(constant_values)),
      result(result_register),
      doubt(doubt_register) {
  for (const auto& [name, operands] : named_lines) {
    require(kOperations.count(name), "there is no such operation");
    const auto& [operation, pattern] = kOperations.at(name);
    const std::string kinds = kinds_of(pattern, operands.size());
    require(operands.size() <= 2 + 2 * kMostTerms, "a sum has too many terms");
    for (size_t i = 0; i < operands.size(); ++i) {
      require(operands[i] < kMostRegisters, "an operand is out of range");
      if (kinds[i] == 'n') numbers = std::max(numbers, operands[i] + 1);
      if (kinds[i] == 'm') matrices = std::max(matrices, operands[i] + 1);
    }
    lines.push_back({operation, operands});
  }
  require(0 < inputs && inputs < kMostRegisters && result < matrices && doubt < numbers,
          "a program needs an input, and must write its results");
}

void define_general_calls(nb::module_& module) {
  const auto given = nb::arg();
  const auto optional = nb::arg().none();
  using Lines = std::vector<LaneProgram::NamedLine>;
  nb::class_<LaneProgram>(module, "LaneProgram")
      .def(nb::init<size_t, std::vector<double>, const Lines&, size_t, size_t>());
  module.def("run_in_lanes", run_in_lanes);
  module.def("solve", solve, given, given, given, given, optional, optional, optional, optional,
             given);
}

}  // namespace matrl
