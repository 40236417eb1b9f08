// The part S of the Hessian that JᵀJ lacks, learnt from the change of the gradient over each step,
// after Dennis, Gay and Welsch (1981), "An adaptive nonlinear least-squares algorithm".
//
// Along a sloppy direction S may be all the curvature there is. A model without it overshoots
// there, and the trust region then shrinks until every other parameter crawls too.
#pragma once

#include "optimise/search.hpp"
#include "optimise/trust_region.hpp"

namespace pyident {

class ResidualCurvature {
 public:
  void forget() {
    matrix_.reshape(0, 0);
    is_wanted_ = false;
  }
  // From the step between the search's best and trial points, whether that is kept or not.
  void learn(const Search& search);
  // Whether S would have predicted that step better.
  [[nodiscard]] bool is_wanted() const { return is_wanted_; }
  // Adds S to the region's model of the best point. `scaling` is D. Returns the multiple of the
  // identity that was added too, to keep the model convex; or 0, if none does and the model stays.
  double augment(const Search& search, const Vector& scaling, TrustRegion& region);

 private:
  double compare_ends(const Search& search);
  bool factorise(double shift);

  Matrix matrix_;  // of all parameters, on the search scale
  bool is_wanted_ = false;
  Vector step_;
  Vector change_;       // of the gradient
  Vector unexplained_;  // what JᵀJ leaves of that
  Vector work_;
  Vector image_;
  Matrix hessian_;  // these two are upper triangles, in the variables of the region
  Matrix root_;
};

}  // namespace pyident
