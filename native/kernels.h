// What the kernels offer. kernels/ implements it once, and is compiled for each instruction set.
#pragma once

#include <algorithm>
#include <complex>
#include <cstddef>
#include <string>
#include <vector>

#include "program.h"

namespace matrl {

// An entry is float, double, or a complex number of either.
template <class Entry>
using RealOf = decltype(std::abs(Entry{}));
template <class Entry>
constexpr bool kIsComplex = !std::is_floating_point_v<Entry>;

// Matrices in any layout. The steps count entries.
template <class T>
struct Strided {
  T* data;
  size_t count, rows, columns, member_step, row_step, column_step;
};

// Contiguous matrices in row order.
template <class T>
struct Stack {
  T* data;
  size_t count, rows, columns;

  T* operator[](size_t member) const { return data + member * rows * columns; }
  Stack<const T> read_only() const { return {data, count, rows, columns}; }
  Strided<T> strided() const { return {data, count, rows, columns, rows * columns, columns, 1}; }
};

// out = scale left right + the weighted terms + shift I. `out` and the terms are in row order, and
// a factor has its rows or its columns side by side. `out` may be a term, but overlaps no factor.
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

// A symmetric matrix with `kWidth` diagonals below the main one. Each row runs leftwards from the
// diagonal, and has zeros beyond the first column.
struct Band {
  // A wider band would make the reduction a little faster, and the inverses slower in proportion.
  static constexpr size_t kWidth = 16, kRowLength = kWidth + 1;
  // On the way to a band and back, one triangle of a matrix is kept in square tiles of this side.
  static constexpr size_t kTileSide = 2 * kWidth;

  const double* data;
  size_t rows;

  static size_t place(size_t row, size_t offset) { return row * kRowLength + offset; }
  static size_t strips(size_t n) { return (n + kTileSide - 1) / kTileSide; }
  static size_t tiled_entries(size_t n) {
    return strips(n) * (strips(n) + 1) / 2 * kTileSide * kTileSide;
  }
};

// The Q of a band Q^T A Q, in which A has only the rows and columns of the ascending `features`.
//
// It is a product of blocks of reflectors, I - V T V^T. The V lie in tiles, and the T follow them.
template <class T>
struct Basis {
  Basis(T* memory, std::vector<size_t> kept)
      : features(std::move(kept)),
        vectors(memory),
        triangles(memory + Band::tiled_entries(features.size())) {}

  static size_t entries(size_t n) { return Band::tiled_entries(n) + n * Band::kWidth; }

  std::vector<size_t> features;
  T *vectors, *triangles;
};

// Reduces factor * matrix. `norm` is the matrix's, and `factor` brings it near 1. `band` must be
// zero at first.
template <class T>
struct Reduction {
  Strided<const T> matrix;
  double norm, factor;
  double* band;
  Basis<T> basis;
};

// `out` becomes Q F Q^T, or Q^T F Q on the way `to_band`, for a band of so many `rows`. At first
// its `given` rows hold the lower triangle of F. The rest of F is `at_zero` times the identity, and
// so is the result beyond the basis's features, which on the way to the band are all of them.
template <class T>
struct BasisChange {
  Strided<T> out;
  size_t rows, given;
  T at_zero;
  Basis<T> basis;
  bool to_band;
};

// The real part of the sum of weight / (x + shift). Each shift is real or else purely imaginary.
struct Poles {
  std::vector<double> shifts, real_weights, imaginary_weights;
};

struct PartialFractions {
  double constant;
  Poles real, imaginary;
};

// The Frobenius norms of a matrix and of its skew part, its trace, and the least diagonal size.
struct Survey {
  double norm, skew, trace, least_diagonal;
};

// How large a skew part may be: see SkewLimits in matrl_schedules/backends/native.py.
struct SkewLimits {
  double of_norm, rounding, of_units, absolute;

  double for_matrix(const Survey& found) const {
    const double in_units = rounding * found.norm + of_units * found.least_diagonal + absolute;
    return std::min(of_norm * found.norm, in_units);
  }
};

// The extremes over a batch. A NaN counts as infinite. A spread is (max d + damping) / (min d +
// damping), for the nonzero sizes d on a diagonal.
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
  // For a derivative, four arrays like `values` may stand for the function. Its `power` is then the
  // share within which two derivatives agree. See `Table` in matrl_schedules/scalars.py.
  const double* table = nullptr;
};

// Ascending eigenvalues, and eigenvectors as rows, from one triangle of each matrix. The
// eigenvalues are NaN for a member that is not finite or does not converge.
template <class Entry>
struct Eigh {
  Stack<const Entry> matrices;
  double* values;
  // They may take the matrices' own memory. With no memory, they are not computed.
  Stack<Entry> rows;
  // Complex matrices always take one lane each.
  bool in_lanes;
  bool from_lower;
};

// A = left diag(values) right_adjoint = unitary positive. Whatever has no memory is not computed.
template <class Entry>
struct Svd {
  Strided<const Entry> matrices;
  // One descending row for each member.
  Strided<RealOf<Entry>> values;
  // Either may be a full square basis, or hold only as many vectors as there are values.
  Strided<Entry> left, right_adjoint;
  Strided<Entry> unitary, positive;
  // The singular vectors of the shorter side, as rows. Those of a square are the right ones.
  Strided<Entry> short_rows;
  // For real squares: `unitary` has determinant 1, and the last value is negative where need be.
  bool proper;
};

// out = (A + damping I)^exponent, for a Hermitian A, which `out` may overwrite.
template <class Entry>
struct WholePower {
  Stack<const Entry> matrices;
  double damping;
  int exponent;
  Stack<Entry> out;
};

// Of a negative power X of A: |A| |A^-1| and |X|, in Frobenius norms, where A is damped. They are
// NaN or infinite if A was not inverted.
struct PowerSizes {
  double condition, norm;

  bool are_below(const PowerSizes& most) const {
    return condition < most.condition && norm < most.norm;
  }
};

// Muon's program for each rung, the gain from which each serves, and the limit on a result's norm.
// A program is given the tall matrix, its Gram matrix and the square of that.
struct Ladder {
  std::vector<Program> programs;
  std::vector<double> gains;
  double most_norm;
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

template <class Entry>
class GeneralKernels;

// The direct route's kernels, which take complex matrices too.
template <class Entry>
class DirectKernels {
 public:
  virtual const GeneralKernels<Entry>& general() const = 0;

  virtual Extremes extremes(Stack<const Entry> A, double damping, SkewLimits skew,
                            size_t threads) const = 0;

  // A member whose skew part is within `rounding` of its norm is read from its lower triangle.
  virtual void symmetrise(Stack<const Entry> A, double rounding, Stack<Entry> out,
                          size_t threads) const = 0;

  virtual void eigh(const Eigh<Entry>& call, size_t threads) const = 0;

  // The function of the matrices. `out` may be the rows.
  virtual void assemble(const Eigensystem<Entry>& system, Stack<Entry> out,
                        size_t threads) const = 0;

  // The derivative of the function along the direction's Hermitian part.
  virtual void differentiate(const Eigensystem<Entry>& system, Stack<const Entry> direction,
                             Stack<Entry> out, size_t threads) const = 0;

  // The derivative of a polar factor, from the singular values and the `short_rows` of `Svd`.
  virtual void differentiate_polar(const Eigensystem<Entry>& system, Stack<const Entry> unitary,
                                   Stack<const Entry> direction, Stack<Entry> out,
                                   size_t threads) const = 0;

  // `out` becomes the power's derivative, and A need not be exactly Hermitian.
  virtual void differentiate_power(const WholePower<Entry>& call, Stack<const Entry> direction,
                                   size_t threads) const = 0;

  // Returns whether every member was finite, and converged.
  virtual bool svd(const Svd<Entry>& call, size_t threads) const = 0;

  // Returns the members of a negative power whose sizes are not below `most`, in any order.
  virtual std::vector<size_t> raise(const WholePower<Entry>& call, PowerSizes most,
                                    size_t threads) const = 0;

 protected:
  ~DirectKernels() = default;
};

template <class T>
class Kernels : public DirectKernels<T> {
 public:
  // The other fields of the survey are left at zero.
  virtual Survey norm_and_trace(const T* A, size_t rows, size_t columns) const = 0;

  // Whether any member stays positive definite when its diagonal is lowered by a share: the second
  // if it has zeros there, whose rows are left out.
  virtual bool any_definite(Stack<const T> A, double share, double share_with_zeros) const = 0;

  // Writes 1 for each member that is positive definite, and 0 for the others.
  virtual void are_definite(Stack<const T> A, char* found, size_t threads) const = 0;

  // The inverses of the lower Cholesky factors, or NaN where there is none.
  virtual void inverse_factor(Stack<const T> A, Stack<T> out, size_t threads) const = 0;

  virtual void multiply(const Product<T>& product, size_t threads) const = 0;

  // Returns the number of rows in the band. On a matrix of rank r, it stops a little beyond r.
  virtual size_t reduce_to_band(const Reduction<T>& reduction, size_t threads) const = 0;

  virtual void change_basis(const BasisChange<T>& change, size_t threads) const = 0;

  // For each point, how many eigenvalues are not above it.
  virtual std::vector<size_t> count_eigenvalues(const Band& band, const std::vector<double>& points,
                                                size_t threads) const = 0;

  // Writes the lower triangle of that function of a band whose norm is at most 1.
  virtual void sum_inverses(const Band& band, const PartialFractions& fractions,
                            const Strided<T>& out, size_t threads) const = 0;

  // A symmetric E becomes the sum of weight (B + shift I)^-1 E (B + shift I)^-1, for real poles.
  virtual void solve_both_sides(const Band& band, const Poles& poles, const Strided<T>& E,
                                size_t threads) const = 0;

  // The program alone, with no scaling and no check.
  virtual void execute(const Program& program, const std::vector<Stack<const T>>& inputs,
                       const std::vector<Stack<T>>& outputs, size_t threads) const = 0;

  // Input tests, scaling, steps and check. A member that fails a test has an infinite error.
  virtual void run(const Schedule& schedule, const Call<T>& call, size_t threads) const = 0;

  // Returns whether every member had a norm in the safe range, and passed its check.
  virtual bool orthogonalize(const Ladder& ladder, Stack<const T> G, Stack<T> out,
                             size_t threads) const = 0;

 protected:
  ~Kernels() = default;
};

struct InstructionSet {
  const char* name;
  bool has_bfloat16;
  const Kernels<float>& in_single;
  const Kernels<double>& in_double;
  const DirectKernels<std::complex<float>>& complex_in_single;
  const DirectKernels<std::complex<double>>& complex_in_double;
};

// Those that this processor can run, the widest first.
const std::vector<InstructionSet>& instruction_sets();

}  // namespace matrl
