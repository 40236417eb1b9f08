// Speeds up the last Gauss-Newton steps, which otherwise converge only linearly.
//
// JᵀJ lacks the residuals' curvature. The change of the gradient over the last step shows it along
// one direction, which is added as a symmetric rank-one update (as in NL2SOL, without the memory).
#pragma once

#include "optimise/search.hpp"

namespace pyident {

class Secant {
 public:
  // The search has just moved, so its trial is the point before. `step` is the Gauss-Newton step in
  // the unit-length columns. Returns whether it was changed.
  bool correct(const Search& search, Vector& step);

 private:
  // The last step s, and the change y of the gradient, in the unit-length columns.
  Vector step_;
  Vector change_;
  // In the variables R·θ, where JᵀJ is the identity: s, and what JᵀJ does not explain of y.
  Vector whitened_;
  Vector unexplained_;
};

}  // namespace pyident
