// Random values of a parameter, for the global search and for the verdict's other starts.
#pragma once

#include "model/space.hpp"
#include "numerics/random.hpp"

namespace pyident {

struct Scatter {
  double decades;     // the sd of the logarithm of the factor on the centre
  double flips;       // the chance of the other sign
  bool fills_bounds;  // evenly on the parameter's scale, if they are finite

  // Within the bounds. `centre` is not 0.
  double draw(const Space& space, Index j, double centre, RandomStream& random) const {
    constexpr int kAttempts = 3;
    const double lower = space.lower[j];
    const double upper = space.upper[j];
    if (space.scale[j] == Scale::logit) return std::lerp(lower, upper, random.uniform());
    const double low = space.to_search(j, lower);
    const double high = space.to_search(j, upper);
    const bool bounded = std::isfinite(high - low);
    double value = centre;
    for (int attempt = 0; attempt < kAttempts && !(bounded && fills_bounds); ++attempt) {
      value = centre * std::pow(10, decades * random.normal());
      if (random.uniform() < flips) value = -value;
      if (value > lower && value < upper) return value;
    }
    if (bounded) return space.to_user(j, std::lerp(low, high, random.uniform()));
    if (std::isfinite(lower) && std::isfinite(upper))
      return std::lerp(lower, upper, random.uniform());
    return std::isfinite(lower) ? lower + std::abs(value) : upper - std::abs(value);
  }
};

}  // namespace pyident
