#include "bindings/bindings.hpp"

namespace pyident::bindings {

void bind_subsets(py::module_& /*module*/) {}

}  // namespace pyident::bindings
