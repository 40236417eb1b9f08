#include "bindings/bindings.hpp"

namespace pyident::bindings {

void add_field(const py::object& type, const char* name, Getter get, Setter set) {
  const py::object property = py::module_::import("builtins").attr("property");
  if (set == nullptr) return py::setattr(type, name, property(py::cpp_function(get)));
  py::setattr(type, name, property(py::cpp_function(get), py::cpp_function(set)));
  type.attr("_fields") = type.attr("_fields").attr("__add__")(py::make_tuple(name));
}

void add_record_methods(const py::object& type) {
  const auto fields_of = [](const py::object& self) {
    py::dict fields;
    for (const py::handle name : self.attr("_fields")) fields[name] = self.attr(name);
    return fields;
  };
  const auto replace = [=](const py::object& self, const py::kwargs& changes) {
    return py::type::of(self)(**(fields_of(self) | changes));
  };
  const auto reduce = [=](const py::object& self) {
    const py::object partial = py::module_::import("functools").attr("partial");
    return py::make_tuple(partial(py::type::of(self), **fields_of(self)), py::tuple());
  };
  type.attr("_fields") = py::tuple();
  type.attr("_asdict") = py::cpp_function(fields_of, py::is_method(type));
  type.attr("_replace") = py::cpp_function(replace, py::is_method(type));
  type.attr("__reduce__") = py::cpp_function(reduce, py::is_method(type));
}

}  // namespace pyident::bindings

PYBIND11_MODULE(_core, module) {
  using namespace pyident::bindings;
  module.doc() = "The compiled core of pyident. It is private, and trusts its callers.";
  module.attr("INSTRUCTION_SET") = pyident::instruction_set();
  module.attr("LANES") = pyident::kLanes;
  module.attr("STEEPEST") = pyident::kSteepest;
  bind_problem(module);
  bind_runs(module);
  py::module_ subsets = module.def_submodule("subsets");
  bind_subsets(subsets);
  py::module_ functions = module.def_submodule("functions");
  bind_functions(functions);
}
