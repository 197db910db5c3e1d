// The kernels without Python, for a processor that can only be emulated: make test-aarch64.
//
// Each matrix is built from a chosen spectrum and a reflection, which gives its functions exactly.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <limits>
#include <numeric>
#include <random>

#include "kernels.h"

namespace {

using namespace matrl;

constexpr size_t kCount = 5;

struct Sample {
  size_t n;
  std::vector<double> axes, values;

  explicit Sample(size_t size) : n(size), axes(kCount * n), values(kCount * n) {
    std::mt19937 generator(static_cast<unsigned>(n));
    std::uniform_real_distribution<double> uniform(0.7, 1.3);
    for (double& x : axes) x = uniform(generator) - 0.9;
    for (double& x : values) x = uniform(generator);
  }

  // factor * A^power, with A = H diag(values) H and H the reflection along the member's axis.
  template <class T>
  std::vector<T> power(double exponent, double factor = 1) const {
    std::vector<T> out;
    for (size_t member = 0; member < kCount; ++member) {
      const double* u = &axes[member * n];
      std::vector<double> f(n);
      double length = 0, mean = 0;
      for (size_t k = 0; k < n; ++k) {
        f[k] = factor * std::pow(values[member * n + k], exponent);
        length += u[k] * u[k];
        mean += f[k] * u[k] * u[k];
      }
      for (size_t i = 0; i < n; ++i) {
        for (size_t j = 0; j < n; ++j) {
          const double turned = 2 * (u[i] * u[j]) / length * (2 * mean / length - (f[i] + f[j]));
          out.push_back(static_cast<T>((i == j ? f[i] : 0) + turned));
        }
      }
    }
    return out;
  }
};

template <class T>
double error(const std::vector<T>& found, const std::vector<double>& expected) {
  double difference = 0, size = 0;
  for (size_t at = 0; at < found.size(); ++at) {
    difference += std::pow(found[at] - expected[at], 2);
    size += expected[at] * expected[at];
  }
  return std::sqrt(difference / size);
}

// Heron's iteration x <- (x + a / x) / 2, through each kind of product and inverse in turn.
Program square_root() {
  std::vector<Instruction> steps;
  size_t x = 0;
  for (int round = 0; round < 4; ++round, x = steps.size()) {
    steps.push_back({round % 2 ? Kind::kInverse : Kind::kSpdInverse, {x}, 1, {}, 0, {}});
    const Kind kind = round % 2 ? Kind::kProduct : Kind::kSymmetric;
    steps.push_back({kind, {0, steps.size()}, 0.5, {{0.5, x}}, 0, {}});
  }
  return Program(1, false, steps, {{1, x}});
}

// The inverse is the partial fraction 1 / (x + 0).
template <class T>
void invert_by_band(const Kernels<T>& kernels, const T* A, size_t n, T* out) {
  std::vector<size_t> features(n);
  std::iota(features.begin(), features.end(), size_t{0});
  std::vector<T> memory(Basis<T>::entries(n));
  std::vector<double> band(n * Band::kRowLength);
  const Basis<T> basis(memory.data(), features);
  const double norm = kernels.norm_and_trace(A, n, n).norm;
  const double factor = std::exp2(-std::ceil(std::log2(norm)));
  const Strided<T> target{out, 1, n, n, n * n, n, 1};
  const size_t rows =
      kernels.reduce_to_band({{A, 1, n, n, n * n, n, 1}, norm, factor, band.data(), basis}, 1);
  kernels.sum_inverses({band.data(), rows}, {0, {{0}, {factor}, {0}}, {}}, target, 1);
  kernels.change_basis({target, rows, rows, 0, basis, /*to_band=*/false}, 1);
}

template <class T>
int failures(const Kernels<T>& kernels, const char* name) {
  const double limit = std::max(100.0 * std::numeric_limits<T>::epsilon(), 1e-12);
  const Schedule schedule{square_root(), Family::kRoot, 2, {0.5}, 1, false, false};
  int failed = 0;
  for (size_t n = 1; n <= 130; ++n) {
    const Sample sample(n);
    const std::vector<T> A = sample.power<T>(1);
    std::vector<T> rows(A.size()), out(A.size());
    std::vector<double> values(kCount * n), bounds(kCount);
    const Stack<const T> input{A.data(), kCount, n, n};
    const Stack<T> output{out.data(), kCount, n, n};
    auto expect = [&](const char* what, double found) {
      if (found <= limit) return;
      std::printf("%s, %zu bytes, n = %zu: %s is off by %g\n", name, sizeof(T), n, what, found);
      ++failed;
    };

    const Eigensystem<T> system{{rows.data(), kCount, n, n}, values.data(), {Scalar::kPower, -0.5}};
    for (bool in_lanes : {true, false}) {
      kernels.eigh({input, values.data(), {rows.data(), kCount, n, n}, in_lanes, false}, 1);
      kernels.assemble(system, output, 1);
      expect("the inverse root", error(out, sample.power<double>(-0.5)));
    }
    kernels.raise({input, 0, -3, output}, {INFINITY, INFINITY}, 1);
    expect("the whole power", error(out, sample.power<double>(-3)));
    if (n <= 16) {
      std::vector<T> unitary(A.size());
      Svd<T> polar{};
      polar.matrices = input.strided(), polar.positive = output.strided();
      polar.unitary = Stack<T>{unitary.data(), kCount, n, n}.strided();
      kernels.svd(polar, 1);
      expect("the positive polar factor", error(out, sample.power<double>(1)));
    }
    kernels.differentiate(system, input, output, 1);
    expect("its derivative along A", error(out, sample.power<double>(-0.5, -0.5)));
    kernels.run(schedule, {input, 0, limit, {1e-3, 1e-3, 0, 0}, {}, 1, {output}, bounds.data()}, 1);
    expect("the scheduled root", error(out, sample.power<double>(0.5)));
    for (double bound : bounds) expect("its bound", bound);
    for (bool symmetric : {true, false}) {
      const Strided<const T> by_rows{A.data(), kCount, n, n, n * n, n, 1};
      const Strided<const T> by_columns{A.data(), kCount, n, n, n * n, 1, n};
      const Strided<T> square{out.data(), kCount, n, n, n * n, n, 1};
      kernels.multiply({square, by_rows, by_columns, {}, 1, 0, symmetric, false, false, false}, 1);
      expect("the tiled square", error(out, sample.power<double>(2)));
    }
    for (size_t member = 0; member < kCount; ++member) {
      invert_by_band(kernels, input[member], n, output[member]);
    }
    expect("the inverse by the band", error(out, sample.power<double>(-1)));
  }
  std::printf("%s, %zu bytes: %d failures\n", name, sizeof(T), failed);
  return failed;
}

}  // namespace

int main() {
  int failed = 0;
  for (const InstructionSet& set : instruction_sets()) {
    failed += failures(set.in_single, set.name) + failures(set.in_double, set.name);
  }
  return failed > 0;
}
