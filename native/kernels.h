// What the kernels offer. kernels/ implements it once, and is compiled for each instruction set.
#pragma once

#include <algorithm>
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

// Matrices in any layout that has its rows or its columns side by side. The steps count entries.
template <class T>
struct Strided {
  T* data;
  size_t count, rows, columns, member_step, row_step, column_step;
};

// out = scale left right + the weighted terms + shift I. `out` and the terms are in row order, and
// `out` may be a term, but overlaps neither factor.
template <class T>
struct Product {
  Strided<T> out;
  Strided<const T> left, right;
  std::vector<std::pair<double, Strided<const T>>> terms;
  double scale, shift;
  // Only the lower triangle is computed and read, and the upper one mirrors it.
  bool symmetric;
  // The factors may be rounded to bfloat16.
  bool coarse;
  // Which factors are triangular, so that their zeros need not be multiplied.
  bool left_is_upper, right_is_lower;
};

// The Frobenius norms of a matrix and of its skew part, its trace, and the least diagonal size.
struct Survey {
  double norm, skew, trace, least_diagonal;
};

// How large a skew part may be: see SkewLimits in matrl_schedules/backends/native.py.
struct SkewLimits {
  double of_norm, rounding, of_units;

  double for_matrix(const Survey& found) const {
    return std::min(of_norm * found.norm, rounding * found.norm + of_units * found.least_diagonal);
  }
};

// The extremes over a batch. A NaN counts as infinite. A spread is the ratio of the largest to
// the least size on a damped diagonal, zeros aside.
struct Extremes {
  double least_norm, greatest_norm, greatest_skew_over_limit, greatest_spread;
};

// What is done to each eigenvalue. `power` is 0 for the other kinds. All but exp send 0 to 0.
struct Scalar {
  enum Kind { kPower, kSign, kLog, kExp } kind;
  double power;
};

// Eigenvectors as rows, their eigenvalues, and the function to apply.
template <class T>
struct Eigensystem {
  Stack<const T> rows;
  const double* values;
  Scalar function;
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
  SkewLimits skew;
  // The check's random rows, and the factor on a norm seen through them. With no rows it is exact.
  Stack<const T> probes;
  double probe_margin;
  std::vector<Stack<T>> results;
  double* errors;
  // If given, one for each member, in place of `damping`.
  const double* dampings = nullptr;
};

template <class T>
class Kernels {
 public:
  // The norm and the trace alone.
  virtual Survey glance(const T* A, size_t n) const = 0;

  virtual Extremes extremes(Stack<const T> A, double damping, SkewLimits skew,
                            size_t threads) const = 0;

  // A member whose skew part is within `rounding` of its norm is read from its lower triangle.
  virtual void symmetrise(Stack<const T> A, double rounding, Stack<T> out,
                          size_t threads) const = 0;

  // Whether any member stays positive definite when its diagonal is lowered by a share: the second
  // if it has zeros there, whose rows are left out.
  virtual bool any_definite(Stack<const T> A, double share, double share_with_zeros) const = 0;

  // Writes 1 for each member that is positive definite, and 0 for the others.
  virtual void are_definite(Stack<const T> A, char* found, size_t threads) const = 0;

  // Ascending eigenvalues, and eigenvectors as rows, from the upper triangles. The eigenvalues are
  // NaN for a member that is not finite or does not converge.
  virtual void eigh(Stack<const T> A, double* values, Stack<T> rows, bool in_lanes,
                    size_t threads) const = 0;

  // The function of the matrices. `out` may be the rows.
  virtual void assemble(const Eigensystem<T>& system, Stack<T> out, size_t threads) const = 0;

  // The derivative of the function along the direction's symmetric part.
  virtual void differentiate(const Eigensystem<T>& system, Stack<const T> direction, Stack<T> out,
                             size_t threads) const = 0;

  // The inverses of the lower Cholesky factors, or NaN where there is none.
  virtual void inverse_factor(Stack<const T> A, Stack<T> out, size_t threads) const = 0;

  virtual void multiply(const Product<T>& product, size_t threads) const = 0;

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
  bool has_bfloat16;
  const Kernels<float>& in_single;
  const Kernels<double>& in_double;
};

// Those that this processor can run, the widest first.
const std::vector<InstructionSet>& instruction_sets();

}  // namespace matrl
