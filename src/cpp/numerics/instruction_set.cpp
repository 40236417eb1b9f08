// Lets PYIDENT_INSTRUCTION_SET cap the instruction set that the loader picks for
// PYIDENT_VECTORISED.
//
// The compiler's dispatch calls __cpu_indicator_init() and then reads __cpu_model. Their layout is
// a fixed interface, shared by GCC and Clang. The two are defined here in place of the compiler's
// own.
#include "numerics/lanes.hpp"

#ifdef PYIDENT_DISPATCHES
#include <cpuid.h>
#include <unistd.h>

// The loader has not yet linked this library's calls: no getenv(), strcmp() or sanitizer.
#define PYIDENT_BEFORE_LINKING __attribute__((no_sanitize("address", "undefined")))

namespace {

constexpr unsigned kHasFma = 1U << 14U;
constexpr unsigned kHasAvx512 = 1U << 15U;
// The registers that the operating system must save, as bits of XCR0.
constexpr unsigned kAvxState = 0x06;
constexpr unsigned kAvx512State = 0xe6;

PYIDENT_BEFORE_LINKING bool is_in_environment(const char* setting) {
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    for (int k = 0; (*entry)[k] == setting[k]; ++k) {
      if (setting[k] == 0) return true;
    }
  }
  return false;
}

PYIDENT_BEFORE_LINKING unsigned allowed_features() {
  unsigned a = 0;
  unsigned b = 0;
  unsigned c = 0;
  unsigned d = 0;
  __cpuid(1, a, b, c, d);
  constexpr unsigned kNeeded = bit_OSXSAVE | bit_AVX | bit_FMA;
  if ((c & kNeeded) != kNeeded || is_in_environment("PYIDENT_INSTRUCTION_SET=baseline")) return 0;
  unsigned state = 0;
  asm volatile("xgetbv" : "=a"(state), "=d"(d) : "c"(0));
  if ((state & kAvxState) != kAvxState) return 0;
  if ((state & kAvx512State) != kAvx512State || is_in_environment("PYIDENT_INSTRUCTION_SET=avx2"))
    return kHasFma;
  __cpuid_count(7, 0, a, b, c, d);
  return (b & bit_AVX512F) != 0 ? kHasFma | kHasAvx512 : kHasFma;
}

}  // namespace

extern "C" {
// The vendor, which is nonzero once the rest is known; the type; the subtype; the features.
__attribute__((visibility("hidden"))) unsigned cpu_model[4] asm("__cpu_model");
__attribute__((visibility("hidden"))) int init_cpu_model() asm("__cpu_indicator_init");
PYIDENT_BEFORE_LINKING int init_cpu_model() {
  if (cpu_model[0] == 0) cpu_model[3] = allowed_features();
  cpu_model[0] = 1;
  return 0;
}
}
#endif
