#include "numerics/lanes.hpp"

namespace pyident {

// It asks as the compiler's dispatch does, so it shows whether instruction_set.cpp has taken
// effect.
const char* instruction_set() {
#ifdef PYIDENT_DISPATCHES
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx512f")) return "avx512";
  return __builtin_cpu_supports("fma") ? "avx2" : "baseline";
#else
  return "";
#endif
}

}  // namespace pyident
