// What the core measures for the verdict. fitting/verdict.py says what each failure means.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>

#include "numerics/lanes.hpp"

namespace pyident {

// Checkpoints hold the findings in this order, so new ones go last.
enum class Check : std::uint8_t {
  integration,
  jump,
  run_off,
  other_starts,
  chi_square,
  lack_of_fit,
  serial_correlation,
  trend,
  unequal_noise,
  constant,
  outlier,
  noise_shape,
  noise_memory,
  shared_error,
  prior_conflict,
  exact_values,
  shared_start,
  short_series,
  input_conflict,
};
inline constexpr Index kChecks = static_cast<Index>(Check::input_conflict) + 1;

// A check fails if its figure is above its limit. Both are NaN where it does not apply.
struct Finding {
  double figure = kNaN;
  double limit = kNaN;
  Index culprit = -1;  // an experiment, a parameter or an output, as suits the check

  // Of several parts of one check, keeps the one that is furthest above its limit.
  void include(const Finding& part) {
    const double excess = part.figure - part.limit;
    if (excess > -kInfinity && !(figure - limit >= excess)) *this = part;
  }
  [[nodiscard]] bool failed() const { return figure > limit; }
};

struct Findings : std::array<Finding, kChecks> {
  Finding& of(Check check) { return (*this)[static_cast<Index>(check)]; }
};

}  // namespace pyident
