// What the binding files share. They are the only C++ that sees Python.
#pragma once

#include <pybind11/native_enum.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "model/problem.hpp"
#include "run/scheduler.hpp"

namespace pyident::bindings {

namespace py = pybind11;

template <class T>
using NumPy = py::array_t<T, py::array::c_style | py::array::forcecast>;

template <class Enum>
void bind_enum(py::module_& module, const char* name,
               std::initializer_list<std::pair<const char*, Enum>> members) {
  py::native_enum<Enum> bound(module, name, "enum.IntEnum");
  for (const auto& [member, value] : members) bound.value(member, value);
  bound.finalize();
}

// Gives a class the `_fields` of a named tuple, with `_asdict`, `_replace` and pickling.
void add_record_methods(const py::object& type);

// Through plain pointers to functions, a field takes a fraction of def_readwrite's time to compile.
using Getter = py::object (*)(py::handle self);
using Setter = void (*)(py::handle self, py::handle value);
// Without a setter it is read-only, and not among the `_fields`.
void add_field(const py::object& type, const char* name, Getter get, Setter set = nullptr);

template <class T, auto member>
py::object get_field(py::handle self) {
  return py::cast(self.cast<T&>().*member, py::return_value_policy::reference_internal, self);
}

template <class T, auto member>
void set_field(py::handle self, py::handle value) {
  auto& field = self.cast<T&>().*member;
  field = value.cast<std::remove_reference_t<decltype(field)>>();
}

// A struct of plain data, which Python makes from its fields by keyword.
template <class T>
class Record {
 public:
  Record(py::module_& module, const char* name) : type(module, name) {
    type.def(py::init([](const py::kwargs& fields) {
      T value;
      const py::object view = py::cast(&value, py::return_value_policy::reference);
      for (const auto& [field, content] : fields) py::setattr(view, field, content);
      return value;
    }));
    add_record_methods(type);
  }

  Record& field(const char* name, Getter get, Setter set) {
    add_field(type, name, get, set);
    return *this;
  }

  py::class_<T, std::shared_ptr<T>> type;
};

// PYIDENT_RECORD(module, Table, time, sd) binds Table with those fields, under their own names.
#define PYIDENT_RECORD(module, Type, ...) \
  Record<Type>(module, #Type) PYIDENT_EACH(PYIDENT_FIELD, Type, __VA_ARGS__)
#define PYIDENT_FIELD(Type, name) \
  .field(#name, get_field<Type, &Type::name>, set_field<Type, &Type::name>)
// Likewise for the members of an enumeration.
#define PYIDENT_ENUM(module, Type, ...) \
  bind_enum<Type>(module, #Type, {PYIDENT_EACH(PYIDENT_MEMBER, Type, __VA_ARGS__)})
#define PYIDENT_MEMBER(Type, name) {#name, Type::name},
// The preprocessor does not recurse, but each rescan applies the macro to one more name, up to 64.
#define PYIDENT_EACH(...) PYIDENT_SCAN16(PYIDENT_SCAN16(PYIDENT_SCAN16(PYIDENT_NEXT(__VA_ARGS__))))
#define PYIDENT_NEXT(macro, Type, name, ...) \
  macro(Type, name) __VA_OPT__(PYIDENT_LATER PYIDENT_PARENTHESES(macro, Type, __VA_ARGS__))
#define PYIDENT_LATER() PYIDENT_NEXT
#define PYIDENT_PARENTHESES ()
#define PYIDENT_SCAN16(...) PYIDENT_SCAN4(PYIDENT_SCAN4(PYIDENT_SCAN4(PYIDENT_SCAN4(__VA_ARGS__))))
#define PYIDENT_SCAN4(...) PYIDENT_SCAN(PYIDENT_SCAN(PYIDENT_SCAN(PYIDENT_SCAN(__VA_ARGS__))))
#define PYIDENT_SCAN(...) __VA_ARGS__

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

void bind_problem(py::module_& module);
void bind_runs(py::module_& module);
void bind_subsets(py::module_& module);
void bind_functions(py::module_& module);

}  // namespace pyident::bindings

namespace pybind11::detail {

// Each side keeps the other's values alive.
template <class T>
struct type_caster<pyident::Array<T>> {
  PYBIND11_TYPE_CASTER(pyident::Array<T>, const_name("numpy.ndarray"));
  using Owner = std::shared_ptr<T[]>;

  bool load(handle source, bool /*convert*/) {
    auto array = pyident::bindings::NumPy<T>::ensure(source);
    if (!array) return false;
    typename pyident::Array<T>::Shape shape(array.shape(), array.shape() + array.ndim());
    T* values = const_cast<T*>(array.data());  // the core never writes to what it is given
    value = {std::move(shape), Owner(values, [held = array.release()](T* /*values*/) {
               const gil_scoped_acquire gil;
               held.dec_ref();
             })};
    return true;
  }

  static handle cast(const pyident::Array<T>& from, return_value_policy /*policy*/,
                     handle /*parent*/) {
    const capsule owner(new Owner(from.owner()),
                        [](void* held) { delete static_cast<Owner*>(held); });
    return array_t<T>(from.shape(), from.data(), owner).release();
  }
};

}  // namespace pybind11::detail
