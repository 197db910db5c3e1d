// What the kernels offer. kernels/ implements it once, and is compiled for each instruction set.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "program.h"

namespace matrl {

// Contiguous matrices in row order.
template <class T>
struct Stack {
  T* data;
  size_t count, rows, columns;

  T* operator[](size_t member) const { return data + member * rows * columns; }
};

// The Frobenius norms of a matrix and of its skew part, and its trace.
struct Survey {
  double norm, skew, trace;
};

// The extremes over a batch. A NaN counts as infinite.
struct Extremes {
  double least_norm, greatest_norm, greatest_relative_skew;
};

// Eigenvectors as rows and their eigenvalues, which are to be raised to `power`. Power 0 stands for
// the sign, and a zero eigenvalue stays zero at any power.
template <class T>
struct Eigensystem {
  Stack<const T> rows;
  const double* values;
  double power;
};

enum class Family { kRoot, kInverse, kSign, kPolar };

// A schedule's program, and what it takes to scale and check its outputs.
struct Schedule {
  Program program;
  Family family;
  int p;
  // One for each output. The first `checked` of them are the function's own results.
  std::vector<double> powers;
  size_t checked;
  // Whether the steps prove that an inverse root is positive definite.
  bool keeps_sign;
  bool in_double;
};

template <class T>
struct Call {
  Stack<const T> input;
  double damping;
  // A bound is sharpened until it is within this.
  double tol;
  // A member whose skew part is more than this share of its norm fails.
  double max_skew;
  // The check's random rows, and the factor on a norm seen through them. With no rows it is exact.
  Stack<const T> probes;
  double probe_margin;
  std::vector<Stack<T>> results;
  double* errors;
};

template <class T>
class Kernels {
 public:
  virtual Survey survey(const T* A, size_t n) const = 0;

  virtual Extremes extremes(Stack<const T> A, size_t threads) const = 0;

  virtual void symmetrise(Stack<const T> A, Stack<T> out, size_t threads) const = 0;

  // Ascending eigenvalues, and eigenvectors as rows, from the upper triangles. The eigenvalues are
  // NaN for a member that is not finite or does not converge.
  virtual void eigh(Stack<const T> A, double* values, Stack<T> rows, size_t threads) const = 0;

  // The matrices' power. `out` may be the rows.
  virtual void assemble(const Eigensystem<T>& system, Stack<T> out, size_t threads) const = 0;

  // The derivative of the power along the direction's symmetric part.
  virtual void differentiate(const Eigensystem<T>& system, Stack<const T> direction, Stack<T> out,
                             size_t threads) const = 0;

  // The program alone, with no scaling and no check.
  virtual void execute(const Program& program, const std::vector<Stack<const T>>& inputs,
                       const std::vector<Stack<T>>& outputs, size_t threads) const = 0;

  // Input tests, scaling, steps and check. A member that fails a test has an infinite error.
  virtual void run(const Schedule& schedule, const Call<T>& call, size_t threads) const = 0;

 protected:
  ~Kernels() = default;
};

struct InstructionSet {
  const char* name;
  const Kernels<float>& in_single;
  const Kernels<double>& in_double;
};

// Those that this processor can run, the widest first.
const std::vector<InstructionSet>& instruction_sets();

}  // namespace matrl
