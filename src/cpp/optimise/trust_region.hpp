// The step of Levenberg-Marquardt: min ‖q - A·y‖ within ‖y‖ ≤ radius and a box (after Moré 1978).
#pragma once

#include "numerics/matrix.hpp"

namespace pyident {

class TrustRegion {
 public:
  Matrix a;  // upper triangular
  Vector q;
  Vector lower;  // the box, which holds 0
  Vector upper;
  Vector step;

  // Solves with a damping of at least `least_damping`, which a singular A needs.
  void solve(double radius, double least_damping);
  // ‖q‖² - ‖q - A·step‖², and qᵀ·A·step.
  void predict(double& gain, double& slope) const;

 private:
  void solve_without_box(double radius, double least_damping);
  void solve_damped(double damping);

  std::vector<bool> pinned_;
  Vector candidate_;
  Matrix damped_;
  Vector right_;
  Vector work_;
};

}  // namespace pyident
