// Kernels for batches of small general matrices, one in each vector lane and in float64.
// kernels/general.cpp implements them, and is compiled for each instruction set.
#pragma once

#include <cstdint>

#include "kernels.h"

namespace matrl {

// A program with loops, on registers that hold a matrix or a number for each member. It is recorded
// from the algorithms in matrl_schedules/general/, where `Algebra` says what each operation does.
class LaneProgram {
 public:
  enum Operation {
    kAdd,
    kSubtract,
    kMultiply,
    kDivide,
    kLarger,
    kLess,
    kRoot,
    kOctave,
    kNorm,
    kProduct,
    kInverse,
    kSum,
    kTurn,
    // The first operand becomes the third, for the members where the second is not zero.
    kSetNumber,
    kSetMatrix,
    // Goes on at another line if the number is zero for every member.
    kJumpUnless
  };
  // The first operand is the register that is written.
  struct Line {
    Operation operation;
    std::vector<size_t> operands;
  };
  static constexpr size_t kMostTerms = 3;
  using NamedLine = std::pair<std::string, std::vector<size_t>>;

  // The first matrices are the inputs, and the first numbers are the constants. It throws
  // std::invalid_argument unless every operand is in range, on which the kernels rely.
  LaneProgram(size_t input_count, std::vector<double> constant_values,
              const std::vector<NamedLine>& named_lines, size_t result_register,
              size_t doubt_register);

  size_t inputs, matrices, numbers;
  std::vector<double> constants;
  std::vector<Line> lines;
  // The matrix that is returned, and the number that says how far to doubt it.
  size_t result, doubt;
};

struct SolveOptions {
  enum Kind {
    kCholesky,       // X is the factor of A, with zeros in its other triangle.
    kCholeskySolve,  // A is such a factor, of the matrix whose inverse is applied to B.
    kTriangular,     // X = A^-1 B, from one triangle of A.
    kByLu,           // X = A^-1 B, with partial pivoting.
  } kind;
  bool upper, unit_diagonal;
};

// As LAPACK does them. Each member fills its memory, by rows or by columns. A missing B is the
// identity, and only LU can do without an X.
template <class Entry>
struct Solve {
  SolveOptions options;
  Strided<const Entry> A, B;
  Strided<Entry> X, LU;
  // Row k was swapped with row pivots[k] - 1.
  int32_t* pivots;
};

template <class Entry>
class GeneralKernels {
 public:
  // Each member's inputs are squares, one below the other. Returns the members whose doubt is not
  // at most the limit, in order.
  virtual std::vector<size_t> run(const LaneProgram& program, Stack<const Entry> inputs,
                                  Stack<Entry> out, double most_doubt, size_t threads) const = 0;

  // Returns false if LAPACK might fail on a member, or if one is not finite.
  virtual bool solve(const Solve<Entry>& call, size_t threads) const = 0;

 protected:
  ~GeneralKernels() = default;
};

}  // namespace matrl
