// From the DLPack capsules in which tensors arrive to the kernels' stacks. Every shape is checked
// here, before a kernel sees a pointer.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <atomic>

#include "kernels.h"

namespace nb = nanobind;

namespace matrl {

using Array = nb::ndarray<nb::device::cpu, nb::c_contig>;
using StridedArray = nb::ndarray<nb::device::cpu>;
using Limits = std::tuple<double, double, double, double>;

inline std::atomic<size_t> chosen_set{0};

// Calls `work` with the kernels for the array's dtype.
template <class AnyArray, class Work>
auto dispatch(const AnyArray& array, Work work) {
  const InstructionSet& set = instruction_sets()[chosen_set];
  nb::gil_scoped_release unlocked;
  return array.dtype() == nb::dtype<float>() ? work(set.in_single, float{})
                                             : work(set.in_double, double{});
}

// The same for the kernels that take complex matrices too.
template <class AnyArray, class Work>
auto dispatch_direct(const AnyArray& array, Work work) {
  using Single = std::complex<float>;
  using Double = std::complex<double>;
  const bool is_single = array.dtype() == nb::dtype<Single>();
  if (!is_single && array.dtype() != nb::dtype<Double>()) return dispatch(array, work);
  const InstructionSet& set = instruction_sets()[chosen_set];
  nb::gil_scoped_release unlocked;
  return is_single ? work(set.complex_in_single, Single{}) : work(set.complex_in_double, Double{});
}

// Any number of leading dimensions count as one batch.
template <class T, class AnyArray>
Stack<T> stack(const AnyArray& array) {
  require(array.dtype() == nb::dtype<std::remove_const_t<T>>(),
          "the tensors must share one dtype that this kernel takes");
  const size_t dimensions = array.ndim();
  require(dimensions >= 2 && array.size() > 0 && array.data(), "expected a stack of matrices");
  const size_t rows = array.shape(dimensions - 2), columns = array.shape(dimensions - 1);
  return {static_cast<T*>(array.data()), array.size() / (rows * columns), rows, columns};
}

template <class T, class AnyArray>
Stack<T> stack(const AnyArray& array, size_t count, size_t rows, size_t columns) {
  const Stack<T> found = stack<T>(array);
  require(found.count == count && found.rows == rows && found.columns == columns,
          "the tensors' shapes do not fit together");
  return found;
}

template <class T>
Stack<T> squares(const Array& array) {
  const Stack<T> found = stack<T>(array);
  return stack<T>(array, found.count, found.rows, found.rows);
}

template <class T, class AnyArray>
Strided<T> strided(const AnyArray& array, size_t count, size_t rows, size_t columns,
                   bool in_row_order) {
  require(array.ndim() == 3, "expected one dimension for the batch");
  T* const data = stack<T>(array, count, rows, columns).data;
  // The stride of a dimension with one entry says nothing.
  auto step = [&](size_t dimension) {
    const int64_t stride = array.shape(dimension) == 1 ? 1 : array.stride(dimension);
    require(stride >= 0, "a tensor has a negative stride");
    return static_cast<size_t>(stride);
  };
  require(step(2) == 1 || (step(1) == 1 && !in_row_order), "a tensor's entries are scattered");
  return {data, count, rows, columns, step(0), step(1), step(2)};
}

inline double* doubles(const Array& array, size_t count) {
  require(array.dtype() == nb::dtype<double>() && array.size() == count && array.data(),
          "expected float64 values, as many as the matrices need");
  return static_cast<double*>(array.data());
}

inline SkewLimits limits_of(const Limits& limits) {
  return {std::get<0>(limits), std::get<1>(limits), std::get<2>(limits), std::get<3>(limits)};
}

template <class T, class Other>
Stack<T> like(const Array& array, const Stack<Other>& other) {
  return stack<T>(array, other.count, other.rows, other.columns);
}

void define_direct_calls(nb::module_& module);
void define_general_calls(nb::module_& module);

}  // namespace matrl
