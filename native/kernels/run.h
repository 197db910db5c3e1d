// Takes each member of a call through its input tests, scaling, steps and check.
#pragma once

#include "checks.h"
#include "executor.h"
#include "survey.h"

namespace matrl::MATRL_SET {

// The caller's matrices hold Stored, and the arithmetic is in T.
template <class T, class Stored>
class Run {
  // A matrix is scaled by a power of 2^12, whose square, cube and fourth roots are exact.
  static constexpr int kExponentStep = 12;

 public:
  Run(Workspace& workspace, const Schedule& schedule, const Call<Stored>& call)
      : workspace_(workspace),
        schedule_(schedule),
        call_(call),
        symmetric_(schedule.family != Family::kPolar),
        executor_(workspace, schedule.program) {
    const Stack<const Stored>& probes = call.probes;
    if (probes.data) probes_ = read<T>(workspace, probes.data, probes.rows, probes.columns);
  }

  // Writes the member's results, and returns the bound on their error.
  double member(size_t index) {
    if (!admit(index)) return kInfinity;
    const double n = static_cast<double>(call_.input.columns);
    const double mean_square = (survey_.norm * survey_.norm + 2 * damping_ * survey_.trace) / n;
    const double size = std::sqrt(mean_square + damping_ * damping_);

    // The steps see a root-mean-square eigenvalue of 1.
    executor_.input(0) = normalised_input(size);
    executor_.run();
    Matrix<T> results[2];
    for (size_t i = 0; i < schedule_.powers.size(); ++i) results[i] = finished(i, size);
    executor_.release_outputs();

    const double error = check(results);
    for (size_t i = 0; i < call_.results.size(); ++i) {
      const double power = i < schedule_.powers.size() ? schedule_.powers[i] : 1;
      undo_scaling(results[i], power);
      write(workspace_, results[i], call_.results[i][index]);
    }
    return error;
  }

 private:
  // Whether the matrix is finite, not all zero, and symmetric enough. Chooses its scale.
  bool admit(size_t index) {
    const Stored* source = call_.input[index];
    const size_t rows = call_.input.rows, columns = call_.input.columns;
    source_ = source;
    exponent_ = 0;
    damping_ = call_.dampings ? call_.dampings[index] : call_.damping;
    survey_ = survey(source, rows, columns, symmetric_);
    if (!(survey_.norm > kSmallestNorm && survey_.norm < kLargestNorm && damping_ < kLargestNorm)) {
      double largest = damping_;
      for (size_t at = 0; at < rows * columns; ++at) {
        largest = std::max<double>(largest, std::abs(source[at]));
      }
      if (!(largest > 0 && largest < kInfinity)) return false;
      constexpr int kLimit = std::numeric_limits<Stored>::max_exponent - 2;
      exponent_ = std::clamp(std::ilogb(largest), -kLimit, kLimit) / kExponentStep * kExponentStep;
      damping_ *= unit();
      survey_ = survey(source, rows, columns, symmetric_, static_cast<Stored>(unit()));
    }
    return survey_.norm < kInfinity && survey_.skew <= call_.skew.for_matrix(survey_);
  }

  double unit() const { return exponent_ ? std::ldexp(1.0, -exponent_) : 1; }

  // Scaled by a power of two alone, so that the check sees the caller's own digits.
  Matrix<T> exact_input() {
    Matrix<T> A = read<T>(workspace_, source_, call_.input.rows, call_.input.columns, unit());
    if (survey_.skew > 0) fold(workspace_, A, A, 1, 0.5);
    return A;
  }

  Matrix<T> normalised_input(double size) {
    // An ordinary matrix is read and scaled in one pass.
    const bool is_plain = exponent_ == 0 && survey_.skew == 0 && damping_ == 0;
    if (is_plain)
      return read<T>(workspace_, source_, call_.input.rows, call_.input.columns, 1 / size);
    Matrix<T> A = exact_input();
    combine(workspace_, A, sum_of<T>({{1 / size, A}}, damping_ / size));
    return A;
  }

  // An output in the units of the exact input, and exactly symmetric unless it is a polar factor.
  Matrix<T> finished(size_t index, double size) {
    const Matrix<T>& output = executor_.output(index);
    const double weight = schedule_.program.outputs()[index].weight;
    const double factor = weight * std::pow(size, schedule_.powers[index]);
    if (!symmetric_ && index == 0) return scaled(workspace_, output, factor);
    Matrix<T> result(workspace_, output.rows, output.columns);
    fold(workspace_, result, output, 1, factor / 2);
    return result;
  }

  // For sign and polar, this adds H to the results where the steps did not.
  double check(Matrix<T> (&results)[2]) {
    const Matrix<T> A = exact_input();
    Checker<T> checker(workspace_, A, damping_, probes_, call_.probe_margin, call_.tol);
    const Family family = schedule_.family;
    if (family == Family::kSign || family == Family::kPolar) {
      if (!results[1]) {
        results[1] = product(workspace_, Left<T>::transpose_of(results[0]), A, Shape::kSymmetric);
      }
      return checker.polar(results[0], results[1], family == Family::kSign);
    }
    // An inverse has no other branch.
    const bool positive = schedule_.keeps_sign || family == Family::kInverse;
    const int p = schedule_.p;
    double worst = 0;
    for (size_t i = 0; i < schedule_.checked; ++i) {
      const double error = schedule_.powers[i] < 0 ? checker.inverse_root(results[i], p, positive)
                           : results[1]            ? checker.root(results[i], p, results[1])
                                                   : checker.root(results[i], p);
      if (std::isnan(error)) return kInfinity;
      worst = std::max(worst, error);
    }
    return worst;
  }

  void undo_scaling(const Matrix<T>& result, double power) {
    if (exponent_ == 0) return;
    const double factor = std::exp2(std::round(exponent_ * power));
    combine(workspace_, result, sum_of<T>({{factor, result}}));
  }

  Workspace& workspace_;
  const Schedule& schedule_;
  const Call<Stored>& call_;
  const bool symmetric_;
  Executor<T> executor_;
  Matrix<T> probes_;

  // These describe the current member. The survey and the damping are in units of 2^exponent.
  const Stored* source_ = nullptr;
  int exponent_ = 0;
  double damping_ = 0;
  Survey survey_{};
};

}  // namespace matrl::MATRL_SET
