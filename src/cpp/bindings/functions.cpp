// Functions that the user brings: costs for the simplex and the Hessian, and black-box models.
#include <mutex>

#include "assess/hessian.hpp"
#include "bindings/bindings.hpp"
#include "integrate/called_model.hpp"
#include "optimise/simplex.hpp"

namespace pyident::bindings {
namespace {

NumPy<double> copy_of(std::span<const double> values) {
  return NumPy<double>(std::ssize(values), values.data());
}

// Runs a search to its end with the GIL held. An exception from `cost` ends it early.
void answer(const Task& task, EvaluationPort& port, const py::function& cost) {
  for (task.handle().resume(); port.waiting; std::exchange(port.waiting, nullptr).resume()) {
    for (Point& point : port.points) point.cost = cost(copy_of(point.theta)).cast<double>();
  }
  task.await_resume();
}

void descend(const py::function& cost, const Vector& start, double cost_at_start,
             const Vector& edges, const Vector& lower, const Vector& upper, bool line_search,
             double spread, double extent) {
  const Space space{lower, upper, std::vector(start.size(), Scale::linear)};
  EvaluationPort port;
  Search search;
  search.port = &port;
  search.context = {.space = &space};
  search.limit = std::numeric_limits<Index>::max();
  Point lowest{.theta = start, .cost = cost_at_start};
  Simplex simplex;
  answer(simplex.descend(search, lowest, edges, {line_search, spread, 0, extent}), port, cost);
}

py::tuple differentiate(const py::function& cost, Index n, double step, double tolerance,
                        int halvings, int doublings) {
  const Vector origin(n);
  Matrix axes;
  axes.assign(n, n, 0);
  for (Index k = 0; k < n; ++k) axes(k, k) = 1;
  EvaluationPort port;
  Hessian hessian;
  answer(hessian.compute(port, origin, axes, {step, tolerance, halvings, doublings, n}), port,
         cost);
  return py::make_tuple(NumPy<double>({n, n}, hessian.matrix.data()), hessian.step);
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
  module.def("descend", &descend);
  module.def("differentiate", &differentiate);
  module.def("with_black_box", &with_black_box);
  module.def("open_capsule", &open_capsule);
}

}  // namespace pyident::bindings
