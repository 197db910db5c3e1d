// Interprets a program on one matrix at a time, so that its registers stay in cache.
#pragma once

#include <vector>

#include "inverses.h"
#include "program.h"
#include "sylvester.h"

namespace matrl::MATRL_SET {

template <class T>
class Executor {
 public:
  Executor(Workspace& workspace, const Program& program)
      : workspace_(workspace), program_(program), registers_(program.registers()) {}

  Matrix<T>& input(size_t index) { return registers_[index]; }

  void run() {
    const size_t n = registers_[0].columns;
    size_t target = program_.inputs();
    for (const Instruction& instruction : program_.instructions()) {
      registers_[target++] = evaluate(instruction, n);
      for (size_t dead : instruction.last_reads) registers_[dead] = Matrix<T>();
    }
  }

  // The caller must still multiply it by the output's weight.
  const Matrix<T>& output(size_t index) const {
    return registers_[program_.outputs()[index].source];
  }

  void release_outputs() {
    for (const Term& output : program_.outputs()) registers_[output.source] = Matrix<T>();
  }

 private:
  Matrix<T> evaluate(const Instruction& instruction, size_t n) {
    auto operand = [&](size_t place) -> const Matrix<T>& {
      return registers_[instruction.operands[place]];
    };
    const std::vector<double>& settings = instruction.settings;
    addends_.clear();
    for (const Term& term : instruction.terms) {
      addends_.emplace_back(term.weight, registers_[term.source]);
    }
    const Sum<T> sum{addends_.data(), addends_.data() + addends_.size(), instruction.shift};
    auto fused = [&](const Left<T>& left, const Matrix<T>& right, Shape shape) {
      Matrix<T> out = place_for(instruction, n);
      multiply(workspace_, out, left, right, shape, instruction.scale, sum);
      return out;
    };

    switch (instruction.kind) {
      case Kind::kProduct:
        return fused(operand(0), operand(1), Shape::kGeneral);
      case Kind::kSymmetric:
        return fused(operand(0), operand(1), Shape::kSymmetric);
      case Kind::kGram:
        return fused(Left<T>::transpose_of(operand(0)), operand(0), Shape::kSymmetric);
      case Kind::kApply:
        return product(workspace_, operand(0), operand(1));
      case Kind::kInverse:
        return inverse(workspace_, operand(0));
      case Kind::kSpdInverse:
        return spd_inverse(workspace_, operand(0));
      case Kind::kSolve:
        return solve(workspace_, operand(0), operand(1), operand(2),
                     {settings[0], settings[1], settings[2], settings[3]});
      case Kind::kFold:
      case Kind::kSum:
        break;
    }
    Matrix<T> out = place_for(instruction, n);
    if (instruction.kind == Kind::kFold) {
      fold(workspace_, out, operand(0), settings[0], 1);
    } else {
      combine(workspace_, out, sum);
    }
    return out;
  }

  // A term that is read for the last time, and is no operand, can take the result in place.
  Matrix<T> place_for(const Instruction& instruction, size_t n) {
    const std::vector<size_t>& operands = instruction.operands;
    for (size_t dead : instruction.last_reads) {
      if (std::find(operands.begin(), operands.end(), dead) == operands.end()) {
        return std::move(registers_[dead]);
      }
    }
    return Matrix<T>(workspace_, n, n);
  }

  Workspace& workspace_;
  const Program& program_;
  std::vector<Matrix<T>> registers_;
  std::vector<Addend<T>> addends_;
};

}  // namespace matrl::MATRL_SET
