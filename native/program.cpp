#include "program.h"

#include <cmath>
#include <stdexcept>

namespace matrl {
namespace {

constexpr size_t kMostInputs = 8;
// Several times what the longest schedule that a file may hold records.
constexpr size_t kMostInstructions = 1 << 15;

struct Signature {
  const char* name;
  size_t operands;
  size_t settings;
  bool takes_sum;
};

// In the order of Kind.
constexpr Signature kSignatures[] = {
    {"sum", 0, 0, true},          {"product", 2, 0, true}, {"symmetric", 2, 0, true},
    {"gram", 1, 0, true},         {"apply", 2, 0, false},  {"inverse", 1, 0, false},
    {"spd_inverse", 1, 0, false}, {"fold", 1, 1, false},   {"solve", 3, 4, false},
};

}  // namespace

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

Kind kind_named(const std::string& name) {
  for (size_t index = 0; index < std::size(kSignatures); ++index) {
    if (name == kSignatures[index].name) return static_cast<Kind>(index);
  }
  throw std::invalid_argument("the program has an instruction of unknown kind");
}

Program::Program(size_t inputs, bool rectangular, std::vector<Instruction> instructions,
                 std::vector<Term> outputs)
    : inputs_(inputs), instructions_(std::move(instructions)), outputs_(std::move(outputs)) {
  require(1 <= inputs && inputs <= kMostInputs, "the program has no inputs, or too many");
  require(instructions_.size() <= kMostInstructions, "the program is too long");
  rectangles_.resize(inputs);
  rectangles_[0] = rectangular;
  for (const Instruction& instruction : instructions_) {
    validate(instruction);
    rectangles_.push_back(instruction.kind == Kind::kApply &&
                          is_rectangle(instruction.operands[0]));
  }
  require(!outputs_.empty(), "the program has no output");
  for (const Term& output : outputs_) {
    require(output.source < registers(), "an output is a register that was never written");
    require(std::isfinite(output.weight), "an output's scale is not finite");
  }
  mark_last_reads();
}

void Program::validate(const Instruction& instruction) const {
  const Signature& signature = kSignatures[static_cast<size_t>(instruction.kind)];
  require(instruction.operands.size() == signature.operands &&
              instruction.settings.size() == signature.settings,
          "an instruction has the wrong number of operands or settings");
  const bool plain = instruction.scale == 1 && instruction.terms.empty() && instruction.shift == 0;
  require(plain || signature.takes_sum, "an instruction of this kind takes no scale or sum");

  auto validate_read = [&](size_t source, bool may_be_rectangle) {
    require(source < registers(), "an instruction reads a register before it is written");
    require(may_be_rectangle || !is_rectangle(source), "a rectangle stands where a square must");
  };
  auto validate_number = [](double number) {
    require(std::isfinite(number), "a coefficient is not finite");
  };
  const bool takes_rectangle = instruction.kind == Kind::kGram || instruction.kind == Kind::kApply;
  for (size_t place = 0; place < instruction.operands.size(); ++place) {
    validate_read(instruction.operands[place], takes_rectangle && place == 0);
  }
  for (const Term& term : instruction.terms) {
    validate_read(term.source, false);
    validate_number(term.weight);
  }
  for (double setting : instruction.settings) validate_number(setting);
  validate_number(instruction.scale);
  validate_number(instruction.shift);
}

void Program::mark_last_reads() {
  std::vector<char> read_later(registers());
  for (const Term& output : outputs_) read_later[output.source] = true;
  for (size_t index = instructions_.size(); index--;) {
    Instruction& instruction = instructions_[index];
    auto note_read = [&](size_t source) {
      if (!read_later[source]) instruction.last_reads.push_back(source);
      read_later[source] = true;
    };
    for (size_t source : instruction.operands) note_read(source);
    for (const Term& term : instruction.terms) note_read(term.source);
  }
}

}  // namespace matrl
