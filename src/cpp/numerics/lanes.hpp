// Vector lanes: their number, aligned storage, and the choice of instruction set.
#pragma once

#include <cstddef>
#include <limits>
#include <new>
#include <vector>

// A function so marked is compiled once per instruction set and the loader picks the widest that
// the CPU has, so that one wheel runs on every node of a cluster. ThreadSanitizer is not yet
// running when the loader picks, and would crash.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_THREAD__)
#define PYIDENT_VECTORISED __attribute__((target_clones("avx512f", "fma", "default")))
#define PYIDENT_DISPATCHES
#else
#define PYIDENT_VECTORISED
#endif

// For helpers of such functions, which must take on their caller's instruction set.
#define PYIDENT_INLINE __attribute__((always_inline)) inline

namespace pyident {

using Index = std::ptrdiff_t;

// One AVX-512 register, or two AVX registers whose latencies overlap.
inline constexpr Index kLanes = 8;

// What the loader picked: "avx512", "avx2" or "baseline"; or "" where it does not pick.
const char* instruction_set();

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

constexpr Index round_up(Index n, Index multiple) {
  return (n + multiple - 1) / multiple * multiple;
}

template <class T>
struct CacheAligned {
  using value_type = T;
  static constexpr std::align_val_t kAlignment{64};

  CacheAligned() = default;
  template <class U>
  explicit CacheAligned(const CacheAligned<U>& /*other*/) {}

  T* allocate(std::size_t n) { return static_cast<T*>(::operator new(n * sizeof(T), kAlignment)); }
  void deallocate(T* p, std::size_t /*n*/) { ::operator delete(p, kAlignment); }
  bool operator==(const CacheAligned&) const = default;
};

using Buffer = std::vector<double, CacheAligned<double>>;
using Vector = std::vector<double>;

// The order of summation is fixed, whatever the instruction set.
PYIDENT_INLINE double lane_sum(const double* x) {
  return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}

// n is a multiple of kLanes.
PYIDENT_INLINE double lane_dot(const double* a, const double* b, Index n) {
  alignas(64) double sum[kLanes] = {};
  for (Index i = 0; i < n; i += kLanes) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) sum[l] += a[i + l] * b[i + l];
  }
  return lane_sum(sum);
}

}  // namespace pyident
