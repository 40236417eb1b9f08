// All that the verdict needs to know of a fit: its Hessian set against its Fisher matrix, its
// residuals, and what lies further off.
//
// The Hessian is differenced along the columns of K = R⁻¹, with RᵀR = JᵀJ. There H/2 is the
// identity less the curvature term B, so its eigenvalues μ give the radii μ^(-1/2) with no loss of
// digits.
#pragma once

#include "assess/goodness_of_fit.hpp"
#include "assess/hessian.hpp"
#include "assess/other_starts.hpp"

namespace pyident {

struct AssessmentOptions {
  double tolerance = 0;  // of the Hessian
  bool thorough =
      false;            // for one fit. In a batch the verdict must cost little more than the fits.
  bool smooth = false;  // the model has no switch that a parameter can move
  std::span<const double> start;  // the user's. Empty: no other starts are tried.
};

class Assessment {
 public:
  Task assess(Estimate& estimate, AssessmentOptions options);

  Findings findings;
  Hessian hessian;
  Vector eigenvalues;  // μ, in rising order
  OtherStarts other_starts;

 private:
  Task differentiate(const Estimate& estimate, AssessmentOptions options);
  Task look_for_jumps(const Estimate& estimate);

  GoodnessOfFit goodness_of_fit_;
  Vector shortened_;
  std::vector<Point> probes_;
};

}  // namespace pyident
