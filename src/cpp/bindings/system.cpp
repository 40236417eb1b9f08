#include "bindings/bindings.hpp"

namespace pyident::bindings {
namespace {

Kernel kernel_at(const py::handle& address) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr): generated code is known by its address alone.
  return reinterpret_cast<Kernel>(address.cast<std::uintptr_t>());
}

// From a dict made in pyident.compiler.kernels, or None.
Function read_function(const py::handle& from) {
  if (from.is_none()) return {};
  const auto indices = [&](const char* name) { return from[name].cast<std::vector<int>>(); };
  const py::list kernels = from["kernels"];
  return {kernel_at(kernels[0]),      kernel_at(kernels[1]),
          from["size"].cast<Index>(), indices("row_start"),
          indices("state"),           indices("parameter_row"),
          indices("parameter"),       from["by_time"].cast<bool>()};
}

std::shared_ptr<System> make_system(const py::kwargs& from) {
  auto system = std::make_shared<System>();
  system->states = from["states"].cast<Index>();
  system->slots = from["slots"].cast<Index>();
  system->conditions_at = from["conditions_at"].cast<Index>();
  system->sides_at = from["sides_at"].cast<Index>();
  system->derived_at = from["derived_at"].cast<Index>();
  system->prepare = kernel_at(from["prepare"]);
  system->start = read_function(from["start"]);
  system->rhs = read_function(from["rhs"]);
  system->lane_rhs = read_function(from["lane_rhs"]);
  system->outputs = read_function(from["outputs"]);
  system->roots = read_function(from["roots"]);
  system->timed = from["timed"].cast<std::vector<bool>>();
  for (const py::handle reset : from["resets"]) system->resets.push_back(read_function(reset));
  return system;
}

}  // namespace

void bind_system(py::module_& module) {
  py::class_<System, std::shared_ptr<System>>(module, "System").def(py::init(&make_system));
}

}  // namespace pyident::bindings
