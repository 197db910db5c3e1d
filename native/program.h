// A recorded program, as matrl_schedules/steps/program.py writes it.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

namespace matrl {

enum class Kind { kSum, kProduct, kSymmetric, kGram, kApply, kInverse, kSpdInverse, kFold, kSolve };

struct Term {
  double weight;
  size_t source;
};

// The next register = scale * kind(operands) + the sum of the terms + shift * I.
struct Instruction {
  Kind kind;
  std::vector<size_t> operands;
  double scale;
  std::vector<Term> terms;
  double shift;
  // What a fold or a solve needs besides its operands.
  std::vector<double> settings;
  // The registers that nothing reads afterwards. Program works these out itself.
  std::vector<size_t> last_reads{};
};

Kind kind_named(const std::string& name);

// The inputs are the first registers, and each instruction writes the next one.
//
// Programs come from files, so the constructor throws std::invalid_argument unless every read is
// of a register that has been written and has the right shape. The kernels rely on that.
class Program {
 public:
  // Every register is square, but for a `rectangular` first input and what is applied to it.
  Program(size_t inputs, bool rectangular, std::vector<Instruction> instructions,
          std::vector<Term> outputs);

  size_t inputs() const { return inputs_; }
  size_t registers() const { return rectangles_.size(); }
  bool is_rectangle(size_t index) const { return rectangles_[index]; }
  const std::vector<Instruction>& instructions() const { return instructions_; }
  const std::vector<Term>& outputs() const { return outputs_; }

 private:
  void validate(const Instruction& instruction) const;
  void mark_last_reads();

  size_t inputs_;
  std::vector<Instruction> instructions_;
  std::vector<Term> outputs_;
  std::vector<char> rectangles_;
};

void require(bool condition, const char* message);

}  // namespace matrl
