// The step of Levenberg-Marquardt: min ‖q - A·y‖ within ‖y‖ ≤ radius and a box (after Moré 1978).
#pragma once

#include "numerics/arrow.hpp"

namespace pyident {

// Moré's σ: a step may be this share longer than the radius.
inline constexpr double kRadiusTolerance = 0.1;

class TrustRegion {
 public:
  Arrow a;  // upper triangular
  Vector q;
  Vector lower;  // the box, which holds 0
  Vector upper;
  Vector step;

  // Solves with a Levenberg-Marquardt parameter λ of at least `least_lambda`, which a singular A
  // needs.
  void solve(double radius, double least_lambda);
  // ‖q‖² - ‖q - A·step‖², and -qᵀ·A·step.
  void predict(double& reduction, double& directional_derivative) const;

 private:
  Index walk();
  bool hold_all_at_once(double radius, double least_lambda);
  void find_parameter(double radius, double least_lambda);
  void solve_damped(double lambda);

  std::vector<bool> active_;  // held on the box
  Vector candidate_;
  Arrow damped_;
  Vector right_;
  mutable Vector work_;
};

}  // namespace pyident
