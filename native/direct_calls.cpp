// The part of the Python module that the direct route calls. matrl_schedules/backends/
// native_direct.py says what each function does.
#include "arrays.h"
#include "short_call.h"

namespace matrl {
namespace {

using Optional = std::optional<Array>;
using NamedScalar = std::tuple<std::string, double>;
using OrdinaryFields = std::tuple<Limits, double, double, double>;
using RuleFields = std::tuple<double, double, bool, bool, bool>;

constexpr size_t kTableColumns = 5;
// A higher power would overflow the loop over its bits.
constexpr int kHighestExponent = 1 << 30;

Scalar scalar_of(const NamedScalar& function) {
  const auto& [name, power] = function;
  if (name == "power") return {Scalar::kPower, power};
  require(name == "sign" || name == "log" || name == "exp", "there is no such function");
  return {name == "sign" ? Scalar::kSign : name == "log" ? Scalar::kLog : Scalar::kExp, 0};
}

template <class T>
Eigensystem<T> eigensystem(const Array& rows, const Array& values, const NamedScalar& function) {
  const auto basis = squares<const T>(rows);
  return {basis, doubles(values, basis.count * basis.rows), scalar_of(function)};
}

Ordinary ordinary_of(const OrdinaryFields& fields) {
  const auto& [skew, least_norm, greatest_norm, greatest_spread] = fields;
  return {limits_of(skew), least_norm, greatest_norm, greatest_spread};
}

std::tuple<double, double, double, double> extremes(const Array& A, double damping,
                                                    const Limits& skew, size_t threads) {
  return dispatch_direct(A, [&](const auto& kernels, auto zero) {
    const Extremes found =
        kernels.extremes(squares<const decltype(zero)>(A), damping, limits_of(skew), threads);
    return std::tuple{found.least_norm, found.greatest_norm, found.greatest_skew_over_limit,
                      found.greatest_spread};
  });
}

void symmetrise(const Array& A, double rounding, const Array& out, size_t threads) {
  dispatch_direct(A, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    const auto matrices = squares<const Entry>(A);
    kernels.symmetrise(matrices, rounding, like<Entry>(out, matrices), threads);
  });
}

double eigh(const Array& A, const Array& values, const Optional& rows, bool in_lanes,
            bool from_lower, size_t threads) {
  return dispatch_direct(A, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    const auto matrices = squares<const Entry>(A);
    double* found = doubles(values, matrices.count * matrices.rows);
    const Stack<Entry> vectors = rows ? like<Entry>(*rows, matrices) : Stack<Entry>{};
    kernels.eigh({matrices, found, vectors, in_lanes, from_lower}, threads);
    return least_ratio(found, matrices.count, matrices.rows);
  });
}

void assemble(const Array& rows, const Array& values, const NamedScalar& function, const Array& out,
              size_t threads) {
  dispatch_direct(rows, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    const auto system = eigensystem<Entry>(rows, values, function);
    kernels.assemble(system, like<Entry>(out, system.rows), threads);
  });
}

void differentiate(const Array& rows, const Array& values, const NamedScalar& function,
                   const Optional& table, const Array& direction, const Array& out,
                   size_t threads) {
  dispatch_direct(rows, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    auto system = eigensystem<Entry>(rows, values, function);
    if (table) system.table = doubles(*table, kTableColumns * values.size());
    kernels.differentiate(system, like<const Entry>(direction, system.rows),
                          like<Entry>(out, system.rows), threads);
  });
}

void differentiate_polar(const Array& rows, const Array& values, const Array& unitary,
                         const Array& direction, const Array& out, size_t threads) {
  dispatch_direct(rows, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    const auto system = eigensystem<Entry>(rows, values, {"sign", 0});
    const auto U = stack<const Entry>(unitary);
    require(U.count == system.rows.count && std::min(U.rows, U.columns) == system.rows.rows,
            "the singular vectors do not fit the matrices");
    kernels.differentiate_polar(system, U, like<const Entry>(direction, U), like<Entry>(out, U),
                                threads);
  });
}

void require_exponent(int exponent) {
  require(exponent != 0 && -kHighestExponent < exponent && exponent < kHighestExponent,
          "the exponent is 0, or too large");
}

void differentiate_power(const Array& A, double damping, int exponent, const Array& direction,
                         const Array& out, size_t threads) {
  require_exponent(exponent);
  dispatch_direct(A, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    const auto matrices = squares<const Entry>(A);
    kernels.differentiate_power({matrices, damping, exponent, like<Entry>(out, matrices)},
                                like<const Entry>(direction, matrices), threads);
  });
}

// What the calls of one kind share, converted once.
struct ByEigh {
  double damping;
  Ordinary limits;
  PlainRule rule;
  std::vector<Scalar> functions;
  bool in_lanes;
};

void make_by_eigh(ByEigh* self, double damping, const OrdinaryFields& limits,
                  const RuleFields& rule, const std::vector<NamedScalar>& names, bool in_lanes) {
  std::vector<Scalar> functions;
  for (const NamedScalar& name : names) functions.push_back(scalar_of(name));
  const auto& [least, least_size, lifts, clamps, cuts] = rule;
  new (self) ByEigh{
      damping, ordinary_of(limits), {least, least_size, lifts, clamps, cuts}, functions, in_lanes};
}

// The members that were declined, or nothing if all were.
using Declined = std::optional<Places>;

// A result that has no array of its own overwrites the rows.
std::pair<Declined, double> by_eigh(const ByEigh& call, const Array& A, const Array& values,
                                    const Array& rows, const std::vector<Array>& results,
                                    size_t threads) {
  require(call.functions.size() - results.size() <= 1,
          "only the last result may overwrite the rows");
  return dispatch_direct(A, [&](const auto& kernels, auto zero) -> std::pair<Declined, double> {
    using Entry = decltype(zero);
    const auto given = squares<const Entry>(A);
    const size_t count = given.count, n = given.rows;
    const Stack<Entry> vectors = like<Entry>(rows, given);
    double* const found = doubles(values, count * n);
    const std::pair<Declined, double> nothing{std::nullopt, std::nan("")};
    Places declined;
    const auto matrices =
        admit(kernels, given, call.damping, call.limits, vectors, declined, threads);
    if (!matrices) return nothing;
    kernels.eigh({*matrices, found, vectors, call.in_lanes, /*from_lower=*/false}, threads);
    const double ratio = least_ratio(found, count, n);
    if (std::isnan(ratio)) return nothing;
    if (!call.rule.covers(found, count, n, ratio)) {
      const bool were_all_admitted = declined.empty();
      for (size_t member = 0; member < count && are_few(declined, count); ++member) {
        const double* const own = found + member * n;
        if (!call.rule.covers(own, 1, n, least_ratio(own, 1, n))) declined.push_back(member);
      }
      if (!are_few(declined, count)) {
        return were_all_admitted ? std::pair<Declined, double>{std::nullopt, ratio} : nothing;
      }
    }
    call.rule.apply(found, count, n, call.damping);
    for (size_t i = 0; i < call.functions.size(); ++i) {
      const Stack<Entry> out = i < results.size() ? like<Entry>(results[i], given) : vectors;
      kernels.assemble({vectors.read_only(), found, call.functions[i]}, out, threads);
    }
    return {sorted(std::move(declined)), ratio};
  });
}

Declined by_products(const Array& A, double damping, const OrdinaryFields& ordinary, int exponent,
                     double most_condition, double most_norm, const Array& out, size_t threads) {
  require_exponent(exponent);
  return dispatch_direct(A, [&](const auto& kernels, auto zero) -> Declined {
    using Entry = decltype(zero);
    const auto given = squares<const Entry>(A);
    const Stack<Entry> result = like<Entry>(out, given);
    Places declined;
    const auto matrices =
        admit(kernels, given, damping, ordinary_of(ordinary), result, declined, threads);
    if (!matrices) return std::nullopt;
    const Places beyond =
        kernels.raise({*matrices, damping, exponent, result}, {most_condition, most_norm}, threads);
    declined.insert(declined.end(), beyond.begin(), beyond.end());
    return sorted(std::move(declined));
  });
}

template <class Entry>
Strided<Entry> output(const Optional& array, size_t count, size_t rows, size_t columns) {
  return array ? stack<Entry>(*array, count, rows, columns).strided() : Strided<Entry>{};
}

template <class Entry>
Strided<Entry> transposed(Strided<Entry> stack) {
  std::swap(stack.rows, stack.columns);
  std::swap(stack.row_step, stack.column_step);
  return stack;
}

template <class Entry>
Svd<Entry> svd_of(const Array& A, const Optional& values) {
  Svd<Entry> call{};
  call.matrices = stack<const Entry>(A).strided();
  const size_t count = call.matrices.count, n = std::min(call.matrices.rows, call.matrices.columns);
  if (values) {
    require(values->dtype() == nb::dtype<RealOf<Entry>>() && values->size() == count * n,
            "expected real values, as many as the matrices need");
    call.values = {static_cast<RealOf<Entry>*>(values->data()), count, 1, n, n, n, 1};
  }
  return call;
}

// The vectors are written in column order, as LAPACK writes them. So the arrays are their
// transposes.
bool svd(const Array& A, const Array& values, const Optional& left, const Optional& right_adjoint,
         bool full, size_t threads) {
  require(left.has_value() == right_adjoint.has_value(), "the vectors come on both sides or none");
  return dispatch_direct(A, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    Svd<Entry> call = svd_of<Entry>(A, values);
    const size_t count = call.matrices.count, rows = call.matrices.rows;
    const size_t columns = call.matrices.columns, n = std::min(rows, columns);
    call.left = transposed(output<Entry>(left, count, full ? rows : n, rows));
    call.right_adjoint =
        transposed(output<Entry>(right_adjoint, count, columns, full ? columns : n));
    return kernels.svd(call, threads);
  });
}

bool polar(const Array& A, const Array& unitary, const Array& positive, const Optional& values,
           const Optional& short_rows, bool proper, size_t threads) {
  return dispatch_direct(A, [&](const auto& kernels, auto zero) {
    using Entry = decltype(zero);
    Svd<Entry> call = svd_of<Entry>(A, values);
    const size_t count = call.matrices.count, rows = call.matrices.rows;
    const size_t columns = call.matrices.columns, n = std::min(rows, columns);
    require(!proper || (rows == columns && !kIsComplex<Entry>),
            "only a real square has a rotation");
    call.unitary = output<Entry>(unitary, count, rows, columns);
    call.positive = output<Entry>(positive, count, columns, columns);
    call.short_rows = output<Entry>(short_rows, count, n, n);
    call.proper = proper;
    return kernels.svd(call, threads);
  });
}

}  // namespace

void define_direct_calls(nb::module_& module) {
  const auto given = nb::arg();
  const auto optional = nb::arg().none();
  module.def("extremes", extremes);
  module.def("symmetrise", symmetrise);
  module.def("eigh", eigh, given, given, optional, given, given, given);
  module.def("assemble", assemble);
  module.def("differentiate", differentiate, given, given, given, optional, given, given, given);
  module.def("differentiate_polar", differentiate_polar);
  module.def("differentiate_power", differentiate_power);
  nb::class_<ByEigh>(module, "ByEigh").def("__init__", make_by_eigh);
  module.def("by_eigh", by_eigh);
  module.def("by_products", by_products);
  module.def("svd", svd, given, given, optional, optional, given, given);
  module.def("polar", polar, given, given, given, optional, optional, given, given);
}

}  // namespace matrl
