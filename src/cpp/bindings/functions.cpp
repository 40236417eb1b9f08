#include "bindings/bindings.hpp"

namespace pyident::bindings {

void bind_functions(py::module_& /*module*/) {}

}  // namespace pyident::bindings
