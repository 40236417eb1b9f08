// Functions that the user brings: costs for the simplex and the Hessian, and black-box models.
#include <mutex>

#include "bindings/bindings.hpp"
#include "integrate/called_model.hpp"
#include "run/plain_function.hpp"

namespace pyident::bindings {
namespace {

NumPy<double> copy_of(std::span<const double> values) {
  return NumPy<double>(std::ssize(values), values.data());
}

NumPy<double> copy_of(const Matrix& a) { return NumPy<double>({a.columns(), a.rows()}, a.data()); }

// These run with the GIL held. An exception from the user's function ends them early.
void bind_plain_function(py::module_& module) {
  py::class_<PlainFunction>(module, "PlainFunction")
      .def(py::init([](py::handle call, Vector x, double value, Vector lower, Vector upper) {
             return PlainFunction{
                 [call](const Vector& at) { return call(copy_of(at)).cast<double>(); },
                 std::move(x), value, std::move(lower), std::move(upper)};
           }),
           py::keep_alive<1, 2>())
      .def("differentiate", &differentiate)
      .def("minimise", [](const PlainFunction& f, bool line_search, double tol, double xatol,
                          double fatol, Index maxfev, Index maxiter, const py::function& go_on) {
        return minimise(
            f, {line_search, fatol, 0, xatol, tol}, maxfev, maxiter,
            [&](const Vector& x, double y) { return go_on(copy_of(x), y).cast<bool>(); });
      });
  using enum FunctionMinimum::Ending;
  bind_enum<FunctionMinimum::Ending>(module, "Ending",
                                     {{"converged", converged},
                                      {"evaluations", evaluations},
                                      {"iterations", iterations},
                                      {"unbounded", unbounded},
                                      {"stopped", stopped}});
  py::class_<FunctionMinimum>(module, "Minimum")
      .def_readonly("x", &FunctionMinimum::x)
      .def_readonly("value", &FunctionMinimum::value)
      .def_readonly("iterations", &FunctionMinimum::iterations)
      .def_readonly("ending", &FunctionMinimum::ending);
  py::class_<FunctionHessian>(module, "Hessian")
      .def_property_readonly("matrix", [](const FunctionHessian& h) { return copy_of(h.matrix); })
      .def_property_readonly("error", [](const FunctionHessian& h) { return copy_of(h.error); })
      .def_readonly("step", &FunctionHessian::step);
}

// The callbacks below only borrow `owner`, which Python keeps alive as it does the machine code.
// So they can be destroyed without the GIL, and hide no reference from the garbage collector.

CalledModel python_model(py::handle owner) {
  return [owner](Index rows, std::span<const double> predictors, std::span<const double> values,
                 std::span<double> out) {
    const py::gil_scoped_acquire gil;
    const auto found =
        owner.attr("call")(rows, copy_of(predictors), copy_of(values)).cast<NumPy<double>>();
    check(found.size() == std::ssize(out), "the black box gave the wrong number of values");
    std::copy_n(found.data(), out.size(), out.begin());
    return true;
  };
}

// pyident_model_v1 of include/pyident_model.h.
using CFunction = int (*)(int, int, const double*, int, const double*, int, double*, void*);

CalledModel compiled_model(py::handle owner, std::uintptr_t address, std::uintptr_t data) {
  // NOLINTBEGIN(performance-no-int-to-ptr): foreign code is known by its address alone.
  return [owner, function = reinterpret_cast<CFunction>(address),
          user_data = reinterpret_cast<void*>(data)](Index rows, std::span<const double> predictors,
                                                     std::span<const double> values,
                                                     std::span<double> out) {
    const auto per_row = [rows](auto array) { return static_cast<int>(std::ssize(array) / rows); };
    const int code = function(static_cast<int>(rows), per_row(predictors), predictors.data(),
                              static_cast<int>(values.size()), values.data(), per_row(out),
                              out.data(), user_data);
    if (code >= 0) return code == 0;
    const py::gil_scoped_acquire gil;
    if (PyErr_Occurred() != nullptr) throw py::error_already_set();
    owner.attr("report")(code);
    return false;
  };
  // NOLINTEND(performance-no-int-to-ptr)
}

// Keeps the calls of one function apart when the user's own threads each run a fit.
struct Lock {
  std::recursive_mutex mutex;
};

std::shared_ptr<System> with_black_box(const System& system, py::handle owner,
                                       std::uintptr_t address, std::uintptr_t data, Lock* lock,
                                       std::vector<Index> predictors, std::vector<Index> values) {
  CalledModel model = address == 0 ? python_model(owner) : compiled_model(owner, address, data);
  if (lock != nullptr) {
    model = [lock, inner = std::move(model)](auto... arguments) {
      const std::scoped_lock turn(lock->mutex);
      return inner(arguments...);
    };
  }
  auto copy = std::make_shared<System>(system);
  copy->thread_safe = lock == nullptr;
  copy->black_box = as_black_box(std::move(model), std::move(predictors), std::move(values));
  return copy;
}

py::tuple open_capsule(const py::capsule& capsule) {
  return py::make_tuple(reinterpret_cast<std::uintptr_t>(capsule.get_pointer()),
                        reinterpret_cast<std::uintptr_t>(PyCapsule_GetContext(capsule.ptr())),
                        capsule.name() == nullptr ? "" : capsule.name());
}

}  // namespace

void bind_functions(py::module_& module) {
  py::class_<Lock>(module, "Lock").def(py::init()).def("renew", [](Lock& lock) {
    std::construct_at(&lock);
  });
  bind_plain_function(module);
  module.def("with_black_box", &with_black_box);
  module.def("open_capsule", &open_capsule);
}

}  // namespace pyident::bindings
