// The bounds and typical sizes of the parameters, and the scales on which they are searched.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "model/function.hpp"

namespace pyident {

enum class Scale : std::uint8_t { linear, log, logit };

// How a parameter enters. The best values of all but the first kind can be solved for directly.
enum class Entry : std::uint8_t {
  nonlinear,
  linear,         // the outputs are linear in these together, and no state depends on them
  linear_in_log,  // the same, where the noise of one of its outputs is on a log scale
  sd,             // it enters only the size of the noise
};

// θ is in the user's units, and x on the search scale. A log scale never reaches a lower bound of
// 0, nor a logit scale either of its bounds: those are open.
struct Space {
  Vector lower;
  Vector upper;
  std::vector<Scale> scale;
  // Positive, and in the user's units on every scale: a change that matters to the model, and no
  // less than the start (lowering/typical_sizes.py). Only a plain function's are infinite: unknown.
  Vector typical;
  std::vector<Entry> entry;  // empty if all are nonlinear

  [[nodiscard]] Index size() const { return std::ssize(lower); }
  // A value near zero says nothing about how far a parameter might move.
  [[nodiscard]] double magnitude(Index j, double theta) const {
    return std::max(std::abs(theta), typical[j]);
  }
  // The change by which a derivative's error is judged: its own value, unless that is 0.
  [[nodiscard]] double size_of(Index j, double theta) const {
    return std::abs(theta) * kSteepest > typical[j] ? std::abs(theta) : typical[j];
  }
  [[nodiscard]] bool is_open(Index j, double bound) const {
    return scale[j] == Scale::logit || (scale[j] == Scale::log && bound == 0);
  }

  [[nodiscard]] double to_search(Index j, double theta) const {
    if (scale[j] == Scale::linear) return theta;
    if (scale[j] == Scale::log) return std::log(theta);
    return std::log((theta - lower[j]) / (upper[j] - theta));
  }

  // A value at or beyond a bound gives the bound exactly.
  [[nodiscard]] double to_user(Index j, double x) const {
    if (scale[j] == Scale::linear) return std::clamp(x, lower[j], upper[j]);
    if (scale[j] == Scale::logit) {
      const double theta = lower[j] + (upper[j] - lower[j]) / (1 + std::exp(-x));
      return std::clamp(theta, std::nextafter(lower[j], upper[j]),
                        std::nextafter(upper[j], lower[j]));
    }
    if (x <= std::log(lower[j])) return lower[j];
    if (x >= std::log(upper[j])) return upper[j];
    return std::clamp(std::exp(std::max(x, -600.0)), lower[j], upper[j]);
  }

  [[nodiscard]] double dtheta_dx(Index j, double theta) const {
    if (scale[j] == Scale::linear) return 1;
    if (scale[j] == Scale::log) return theta;
    return (theta - lower[j]) * (upper[j] - theta) / (upper[j] - lower[j]);
  }
};

}  // namespace pyident
