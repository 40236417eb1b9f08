// The Hessian of a fit, set against its Fisher matrix.
//
// It is differenced along the columns of K = R⁻¹, with RᵀR = JᵀJ. There H/2 is the identity less
// the curvature term B, so its eigenvalues μ give the radii μ^(-1/2) with no loss of digits.
#pragma once

#include "assess/hessian.hpp"
#include "optimise/search.hpp"

namespace pyident {

class Assessment {
 public:
  Task assess(Search& search, double cost_per_variance, double tolerance);

  // A column for each parameter in the test. The first `resolved` ones are whitened; the others
  // span what the Jacobian cannot see.
  Matrix directions;
  Index resolved = 0;
  // The relative offset, checked with a tighter integration: a loose one has its own minimum.
  double offset = 0;
  Hessian hessian;
  Vector eigenvalues;  // μ, in rising order

 private:
  void choose_directions(const Search& search);
  double keep_within_bounds(const Search& search, double step);

  ReducedJacobian tested_;
  Vector shortened_;
};

}  // namespace pyident
