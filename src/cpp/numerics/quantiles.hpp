// Critical values in closed form, cheap enough for each fit of a batch.
#pragma once

#include <cmath>

#include "numerics/matrix.hpp"

namespace pyident {

// The z above which a standard normal value lies with probability `tail`, below one half.
// Hastings's approximation (Abramowitz and Stegun 26.2.23), within 5e-4.
inline double normal_critical(double tail) {
  const double t = std::sqrt(-2 * std::log(tail));
  return t - (2.515517 + t * (0.802853 + t * 0.010328)) /
                 (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
}

// The value of F(above, below) with the tail of z. `below` may be infinite. Paulson's (1942) cube
// root transform, which errs on the high side where the degrees of freedom are few.
inline double f_critical(double z, double above, double below) {
  const double a = 2 / (9 * above);
  const double b = 2 / (9 * below);
  const double leading = square(1 - b) - z * z * b;
  if (!(leading > 0)) return kInfinity;
  const double half = (1 - a) * (1 - b);
  const double root =
      (half + std::sqrt(half * half - leading * (square(1 - a) - z * z * a))) / leading;
  return root * root * root;
}

// The same for a correlation coefficient, from Wallace's (1959) bound on Student's t.
inline double correlation_critical(double z, double dof) {
  return std::sqrt(-std::expm1(-z * z / (dof - 0.5)));
}

}  // namespace pyident
