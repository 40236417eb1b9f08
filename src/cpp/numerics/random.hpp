// A random stream keyed by (seed, index), so that a draw never depends on who computes it.
#pragma once

#include <cmath>
#include <cstdint>
#include <numbers>

#include "numerics/lanes.hpp"

namespace pyident {

// SplitMix64 (Steele, Lea and Flood 2014). The standard library's distributions differ between
// implementations, which would make results depend on the compiler.
class RandomStream {
 public:
  RandomStream(std::uint64_t seed, std::uint64_t index) : state_(mix(mix(seed) + mix(~index))) {}

  // In (0, 1).
  double uniform() {
    state_ += 0x9e3779b97f4a7c15ULL;
    return (static_cast<double>(mix(state_) >> 12U) + 0.5) * 0x1p-52;
  }

  Index below(Index n) { return static_cast<Index>(uniform() * static_cast<double>(n)); }

  // Box-Muller: two values for each pair of uniform ones.
  double normal() {
    has_spare_ = !has_spare_;
    if (!has_spare_) return spare_;
    const double radius = std::sqrt(-2 * std::log(uniform()));
    const double angle = 2 * std::numbers::pi * uniform();
    spare_ = radius * std::sin(angle);
    return radius * std::cos(angle);
  }

 private:
  static std::uint64_t mix(std::uint64_t z) {
    z = (z ^ (z >> 30U)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27U)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31U);
  }

  std::uint64_t state_;
  double spare_ = 0;
  bool has_spare_ = false;
};

}  // namespace pyident
