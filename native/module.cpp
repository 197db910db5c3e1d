// The Python module matrl_schedules._native. direct_calls.cpp and general_calls.cpp have the rest.
#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdlib>

#include "arrays.h"
#include "work_plan.h"
#include "workspace.h"

namespace matrl {
namespace {

using Terms = std::vector<std::pair<double, size_t>>;
using Weights = std::vector<std::complex<double>>;
using Line =
    std::tuple<std::string, std::vector<size_t>, double, Terms, double, std::vector<double>>;

// The highest root that a schedule computes.
constexpr int kHighestOrder = 4;

// The shape of a program's register, given its first input.
template <class T, class Input>
Stack<T> like_register(const Array& array, bool rectangle, const Stack<Input>& first) {
  return stack<T>(array, first.count, rectangle ? first.rows : first.columns, first.columns);
}

std::pair<std::vector<double>, std::vector<double>> norms_and_traces(const Array& A, size_t step) {
  require(1 <= step && step <= A.size(), "the step must lie within the batch");
  return dispatch(A, [&](const auto& kernels, auto zero) {
    const auto matrices = stack<const decltype(zero)>(A);
    std::vector<double> norms, traces;
    for (size_t member = 0; member < matrices.count; member += step) {
      const Survey found =
          kernels.norm_and_trace(matrices[member], matrices.rows, matrices.columns);
      norms.push_back(found.norm);
      traces.push_back(found.trace);
    }
    return std::pair{norms, traces};
  });
}

bool any_definite(const Array& A, double share, double share_with_zeros) {
  return dispatch(A, [&](const auto& kernels, auto zero) {
    return kernels.any_definite(squares<const decltype(zero)>(A), share, share_with_zeros);
  });
}

std::vector<bool> are_definite(const Array& A, size_t threads) {
  return dispatch(A, [&](const auto& kernels, auto zero) {
    const auto matrices = squares<const decltype(zero)>(A);
    std::vector<char> found(matrices.count);
    kernels.are_definite(matrices, found.data(), threads);
    return std::vector<bool>(found.begin(), found.end());
  });
}

void inverse_factor(const Array& A, const Array& out, size_t threads) {
  dispatch(A, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto matrices = squares<const T>(A);
    kernels.inverse_factor(matrices, like<T>(out, matrices), threads);
  });
}

void multiply(const StridedArray& out, const StridedArray& left, const StridedArray& right,
              const std::vector<std::pair<double, StridedArray>>& terms, double scale, double shift,
              bool symmetric, bool coarse, bool left_is_upper, bool right_is_lower, bool flushes,
              size_t threads) {
  const FlushingDenormals flushing(flushes);
  dispatch(out, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const Stack<const T> first = stack<const T>(left);
    const size_t count = first.count, rows = first.rows, columns = stack<T>(out).columns;
    require(!symmetric || rows == columns, "a symmetric product must be square");
    Product<T> product{
        strided<T>(out, count, rows, columns, /*in_row_order=*/true),
        strided<const T>(left, count, rows, first.columns, /*in_row_order=*/false),
        strided<const T>(right, count, first.columns, columns, /*in_row_order=*/false),
        {},
        scale,
        shift,
        symmetric,
        coarse,
        left_is_upper,
        right_is_lower};
    for (const auto& [weight, term] : terms) {
      product.terms.emplace_back(
          weight, strided<const T>(term, count, rows, columns, /*in_row_order=*/true));
    }
    kernels.multiply(product, threads);
  });
}

// Of a matrix of size n.
template <class T>
Basis<T> basis_of(const Array& memory, const std::vector<size_t>& features, size_t n) {
  const auto fault = std::adjacent_find(features.begin(), features.end(), std::greater_equal<>());
  require(!features.empty() && fault == features.end() && features.back() < n,
          "the features must ascend, and lie within the matrix");
  return {stack<T>(memory, 1, 1, Basis<T>::entries(features.size())).data, features};
}

size_t reduce_to_band(const Array& A, const std::vector<size_t>& features, double norm,
                      double factor, const Array& band, const Array& basis, size_t threads) {
  return dispatch(A, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const size_t n = stack<const T>(A).rows;
    return kernels.reduce_to_band(
        {strided<const T>(A, 1, n, n, /*in_row_order=*/true), norm, factor,
         doubles(band, features.size() * Band::kRowLength), basis_of<T>(basis, features, n)},
        threads);
  });
}

void change_basis(const Array& out, size_t rows, size_t given, double at_zero, const Array& basis,
                  const std::vector<size_t>& features, bool to_band, size_t threads) {
  require(1 <= rows && rows <= given && given <= features.size(),
          "the band must have no more rows than the basis");
  dispatch(out, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const size_t n = stack<T>(out).rows;
    require(!to_band || features.size() == n, "the way to the band takes every feature");
    kernels.change_basis({strided<T>(out, 1, n, n, /*in_row_order=*/true), rows, given,
                          static_cast<T>(at_zero), basis_of<T>(basis, features, n), to_band},
                         threads);
  });
}

Band band_of(const Array& rows) {
  const auto found = stack<const double>(rows);
  require(found.count == 1 && found.columns == Band::kRowLength, "expected one band");
  return {found.data, found.rows};
}

std::vector<size_t> count_eigenvalues(const Array& band, const std::vector<double>& points,
                                      size_t threads) {
  return dispatch(band, [&](const auto& kernels, auto) {
    return kernels.count_eigenvalues(band_of(band), points, threads);
  });
}

Poles poles_of(const std::vector<double>& shifts, const Weights& weights) {
  require(shifts.size() == weights.size(), "each shift needs one weight");
  Poles poles{shifts, {}, {}};
  for (const std::complex<double>& weight : weights) {
    poles.real_weights.push_back(weight.real());
    poles.imaginary_weights.push_back(weight.imag());
  }
  return poles;
}

void sum_inverses(const Array& band, double constant, const std::vector<double>& shifts,
                  const Weights& weights, const std::vector<double>& imaginary_shifts,
                  const Weights& complex_weights, const StridedArray& out, size_t threads) {
  require(!shifts.empty() || !imaginary_shifts.empty(), "there must be a shift");
  const PartialFractions terms{constant, poles_of(shifts, weights),
                               poles_of(imaginary_shifts, complex_weights)};
  dispatch(out, [&](const auto& kernels, auto zero) {
    const Band found = band_of(band);
    const auto target =
        strided<decltype(zero)>(out, 1, found.rows, found.rows, /*in_row_order=*/true);
    kernels.sum_inverses(found, terms, target, threads);
  });
}

void solve_both_sides(const Array& band, const std::vector<double>& shifts, const Weights& weights,
                      const Array& E, size_t threads) {
  const Poles poles = poles_of(shifts, weights);
  dispatch(E, [&](const auto& kernels, auto zero) {
    const Band found = band_of(band);
    const auto target = stack<decltype(zero)>(E, 1, found.rows, found.rows);
    kernels.solve_both_sides(found, poles, target.strided(), threads);
  });
}

void execute(const Program& program, const std::vector<Array>& inputs,
             const std::vector<Array>& outputs, size_t threads) {
  require(inputs.size() == program.inputs() && outputs.size() == program.outputs().size(),
          "the program has another number of inputs or outputs");
  dispatch(inputs[0], [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto first = stack<const T>(inputs[0]);
    std::vector<Stack<const T>> read;
    std::vector<Stack<T>> written;
    for (size_t i = 0; i < inputs.size(); ++i) {
      read.push_back(like_register<const T>(inputs[i], program.is_rectangle(i), first));
    }
    for (size_t i = 0; i < outputs.size(); ++i) {
      const bool rectangle = program.is_rectangle(program.outputs()[i].source);
      written.push_back(like_register<T>(outputs[i], rectangle, first));
    }
    kernels.execute(program, read, written, threads);
  });
}

bool run(const Schedule& schedule, const Array& A, double damping,
         const std::optional<Array>& dampings, double tol, const Limits& skew,
         const std::optional<Array>& probes, double probe_margin, const std::vector<Array>& results,
         const Array& errors, size_t threads) {
  const bool polar = schedule.family == Family::kPolar;
  require(results.size() <= (polar ? 2 : schedule.powers.size()), "too many results are asked for");
  return dispatch(A, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto input = polar ? stack<const T>(A) : squares<const T>(A);
    require(input.rows >= input.columns && (!polar || (damping == 0 && !dampings)),
            "polar takes tall matrices, and no damping");
    Call<T> call{input, damping,      tol, limits_of(skew),
                 {},    probe_margin, {},  doubles(errors, input.count)};
    if (dampings) call.dampings = doubles(*dampings, input.count);
    if (probes) {
      call.probes = stack<const T>(*probes);
      require(call.probes.rows > 1 && call.probes.columns == input.columns,
              "the probes do not fit the matrices");
    }
    for (size_t i = 0; i < results.size(); ++i) {
      call.results.push_back(like_register<T>(results[i], i == 0, input));
    }
    kernels.run(schedule, call, threads);
    return std::all_of(call.errors, call.errors + input.count, [&](double e) { return e <= tol; });
  });
}

bool orthogonalize(const Ladder& ladder, const Array& G, const Array& out, size_t threads) {
  return dispatch(G, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto matrices = stack<const T>(G);
    return kernels.orthogonalize(ladder, matrices, like<T>(out, matrices), threads);
  });
}

void make_ladder(Ladder* self, const std::vector<Program>& programs,
                 const std::vector<double>& gains, double most_norm) {
  require(!programs.empty() && programs.size() <= gains.size(), "each rung needs its gain");
  for (const Program& program : programs) {
    require(program.inputs() == 3 && program.is_rectangle(0) &&
                program.is_rectangle(program.outputs()[0].source),
            "a rung takes a rectangle and two squares, and gives a rectangle");
  }
  new (self) Ladder{programs, gains, most_norm};
}

std::vector<Term> terms_of(const Terms& pairs) {
  std::vector<Term> terms;
  for (const auto& [weight, source] : pairs) terms.push_back({weight, source});
  return terms;
}

void make_program(Program* self, size_t inputs, bool rectangular, const std::vector<Line>& lines,
                  const Terms& outputs) {
  std::vector<Instruction> instructions;
  for (const auto& [kind, operands, scale, terms, shift, settings] : lines) {
    instructions.push_back({kind_named(kind), operands, scale, terms_of(terms), shift, settings});
  }
  new (self) Program(inputs, rectangular, std::move(instructions), terms_of(outputs));
}

Family family_named(const std::string& name) {
  if (name == "root") return Family::kRoot;
  if (name == "inverse") return Family::kInverse;
  if (name == "sign") return Family::kSign;
  require(name == "polar", "the schedule is for an unknown family of functions");
  return Family::kPolar;
}

void make_schedule(Schedule* self, const Program& program, const std::string& family_name, int p,
                   const std::vector<double>& powers, size_t checked, bool keeps_sign,
                   bool in_double) {
  const Family family = family_named(family_name);
  const bool polar = family == Family::kPolar;
  require(program.inputs() == 1 && program.is_rectangle(0) == polar,
          "a schedule has one input, which is a rectangle for polar alone");
  require(powers.size() == program.outputs().size() && powers.size() <= 2 && 1 <= checked &&
              checked <= powers.size(),
          "a schedule has one or two outputs, each with its power");
  require(family == Family::kInverse ? p == 1 : 2 <= p && p <= kHighestOrder,
          "a schedule computes no root of this order");
  for (size_t i = 0; i < powers.size(); ++i) {
    require(program.is_rectangle(program.outputs()[i].source) == (polar && i == 0),
            "an output has the wrong shape");
  }
  new (self) Schedule{program, family, p, powers, checked, keeps_sign, in_double};
}

// The size of a team, and the first member of each one's run.
std::pair<size_t, std::vector<size_t>> plan_work(size_t count, size_t size, size_t threads) {
  const WorkPlan plan = WorkPlan::of(count, size, threads);
  std::vector<size_t> firsts;
  for (size_t team = 0; team < plan.teams; ++team) firsts.push_back(plan.first_member(team));
  return {plan.team_size, firsts};
}

std::vector<std::string> instruction_set_names() {
  std::vector<std::string> names;
  for (const InstructionSet& set : instruction_sets()) names.push_back(set.name);
  return names;
}

void use_instruction_set(const std::string& name) {
  const std::vector<std::string> names = instruction_set_names();
  const size_t index =
      static_cast<size_t>(std::find(names.begin(), names.end(), name) - names.begin());
  require(index < names.size(), "this processor has no such instruction set");
  chosen_set = index;
}

}  // namespace
}  // namespace matrl

NB_MODULE(_native, module) {
  using namespace matrl;
  // Programs are cached on schedules that live until the interpreter ends.
  nb::set_leak_warnings(false);
  nb::class_<Program>(module, "Program").def("__init__", make_program);
  nb::class_<Schedule>(module, "Schedule").def("__init__", make_schedule);
  nb::class_<Ladder>(module, "Ladder").def("__init__", make_ladder);
  module.def("instruction_sets", instruction_set_names);
  module.def("use_instruction_set", use_instruction_set);
  module.def("adopt_thread_pool", adopt_thread_pool);
  module.def("has_thread_pool", has_thread_pool);
  module.def("plan_work", plan_work);
  // Asked several times in each call, for which os.environ is too slow.
  module.def("read_variable", [](const char* name) -> const char* {
    const char* value = std::getenv(name);
    return value ? value : "";
  });
  module.def("take_peak_scratch_bytes", take_peak_scratch_bytes);
  module.def("prefer_large_pages",
             [](const Array& X) { prefer_large_pages(X.data(), X.nbytes()); });
  define_direct_calls(module);
  define_general_calls(module);
  module.def("norms_and_traces", norms_and_traces);
  module.def("any_definite", any_definite);
  module.def("are_definite", are_definite);
  module.def("has_bfloat16", [] { return instruction_sets()[chosen_set].has_bfloat16; });
  module.def("inverse_factor", inverse_factor);
  module.def("multiply", multiply);
  // The entries of a band, and of its inverses, fade into denormal numbers.
  const nb::call_guard<FlushingDenormals> flushing;
  module.def("reduce_to_band", reduce_to_band, flushing);
  module.def("basis_entries", Basis<float>::entries);
  module.attr("BAND_WIDTH") = Band::kWidth;
  module.def("change_basis", change_basis, flushing);
  module.def("count_eigenvalues", count_eigenvalues);
  module.def("sum_inverses", sum_inverses, flushing);
  module.def("solve_both_sides", solve_both_sides, flushing);
  module.def("execute", execute);
  module.def("orthogonalize", orthogonalize);
  module.def("run", run, nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg(), nb::arg(),
             nb::arg().none(), nb::arg(), nb::arg(), nb::arg(), nb::arg());
}
