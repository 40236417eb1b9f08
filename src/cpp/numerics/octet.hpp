// Eight numbers that stay in registers. Where a kernel has several sums under way, a loop over the
// lanes of an array would keep them in memory.
#pragma once

#include "numerics/lanes.hpp"

namespace pyident {

struct Octet {
  using Half = double __attribute__((vector_size(32)));
  using Stored = double __attribute__((vector_size(32), aligned(8), may_alias));
  static_assert(kLanes == 8);

  PYIDENT_INLINE static Octet load(const double* from) {
    return {*reinterpret_cast<const Stored*>(from), *reinterpret_cast<const Stored*>(from + 4)};
  }
  PYIDENT_INLINE void store(double* to) const {
    *reinterpret_cast<Stored*>(to) = low;
    *reinterpret_cast<Stored*>(to + 4) = high;
  }
  PYIDENT_INLINE Octet operator+(const Octet& b) const { return {low + b.low, high + b.high}; }
  PYIDENT_INLINE Octet operator-(const Octet& b) const { return {low - b.low, high - b.high}; }
  PYIDENT_INLINE Octet operator*(const Octet& b) const { return {low * b.low, high * b.high}; }
  PYIDENT_INLINE Octet operator+(double b) const { return {low + b, high + b}; }
  PYIDENT_INLINE Octet operator*(double b) const { return {low * b, high * b}; }
  // In the order of lane_sum().
  [[nodiscard]] PYIDENT_INLINE double sum() const {
    const Half both = low + high;
    return (both[0] + both[2]) + (both[1] + both[3]);
  }

  Half low;
  Half high;
};

}  // namespace pyident
