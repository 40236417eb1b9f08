#include "bindings/bindings.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace pyident::bindings;
  module.doc() = "The compiled core of pyident. It is private, and trusts its callers.";
  module.attr("LANES") = pyident::kLanes;
  module.attr("STEEPEST") = pyident::kSteepest;
  bind_system(module);
  bind_problem(module);
  bind_fits(module);
  bind_points(module);
  py::module_ subsets = module.def_submodule("subsets");
  bind_subsets(subsets);
  py::module_ functions = module.def_submodule("functions");
  bind_functions(functions);
}
