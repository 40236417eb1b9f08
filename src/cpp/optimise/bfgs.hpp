// The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno, projected onto the bounds.
#pragma once

#include "optimise/search.hpp"

namespace pyident {

class Bfgs {
 public:
  Task minimise(Search& search);

 private:
  void restart(const Search& search);
  void choose_direction(const Search& search);
  double place_trial(Search& search, double share);
  void update(const Search& search);

  Matrix inverse_hessian_;  // of half the cost, on the search scale, in the moving parameters
  std::vector<Index> moving_;
  Vector gradient_;
  Vector direction_;
  Vector step_;     // s
  Vector change_;   // y, of the gradient
  Vector product_;  // inverse_hessian_·y
};

}  // namespace pyident
