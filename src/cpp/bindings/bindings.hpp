// What the binding files share. They are the only C++ that sees Python.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "model/problem.hpp"
#include "run/scheduler.hpp"

namespace pyident::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

// Owns the arrays that spans look into. It must be destroyed with the GIL held.
class Arrays {
 public:
  // None gives an empty span.
  template <class T>
  std::span<const T> view(const py::handle& value) {
    if (value.is_none()) return {};
    const auto array = value.cast<Array<T>>();
    held_.push_back(array);
    return {array.data(), static_cast<std::size_t>(array.size())};
  }

 private:
  std::vector<py::object> held_;
};

// Adds a new array to `results` under a name, and returns its contents.
template <class T>
std::span<T> add_array(const py::dict& results, const char* name, const std::vector<Index>& shape) {
  Array<T> array(shape);
  results[name] = array;
  return {array.mutable_data(), static_cast<std::size_t>(array.size())};
}

struct OwnedProblem {
  Problem problem;
  Arrays arrays;
};

// Lets Python handle its signals, and tells `progress`, unless None, how many jobs are done.
inline Scheduler::Poll make_poll(const py::object& progress) {
  return [&progress](Index done) {
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    if (!progress.is_none()) progress(done);
  };
}

inline void check(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

void bind_system(py::module_& module);
void bind_problem(py::module_& module);
void bind_fits(py::module_& module);
void bind_points(py::module_& module);
void bind_subsets(py::module_& module);
void bind_functions(py::module_& module);

}  // namespace pyident::bindings
