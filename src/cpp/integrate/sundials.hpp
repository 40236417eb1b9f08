// Ownership of SUNDIALS objects, and the vector that CVODES works on.
#pragma once

#include <sundials/sundials_core.h>

#include <memory>
#include <new>

#include "numerics/lanes.hpp"

namespace pyident {

template <class Handle, auto destroy>
struct Destroy {
  void operator()(Handle handle) const { destroy(handle); }
};

template <class Handle, auto destroy>
using Owned = std::unique_ptr<std::remove_pointer_t<Handle>, Destroy<Handle, destroy>>;

// SUNDIALS constructors return null when memory runs out.
template <class Handle>
Handle created(Handle handle) {
  if (handle == nullptr) throw std::bad_alloc();
  return handle;
}

inline void free_context(SUNContext context) { SUNContext_Free(&context); }
using OwnedContext = Owned<SUNContext, free_context>;
using OwnedVector = Owned<N_Vector, N_VDestroy>;

// A context that prints nothing.
OwnedContext make_context();

// A serial vector without data of its own, whose busiest operations, and those of its clones, use
// the CPU's widest instructions. The length is a multiple of kLanes.
OwnedVector make_view(Index length, SUNContext context);

}  // namespace pyident
