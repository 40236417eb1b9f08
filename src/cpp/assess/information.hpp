// The information from which the standard errors come, where it is not the JᵀJ of the search.
//
// Censored values, a size and a correlation have no expected information in closed form, so those
// fits take the observed one: half the Hessian, from differences of the gradient. A Laplace cost
// has no Hessian, and takes the expected information of Point::for_search.
#pragma once

#include "assess/estimate.hpp"
#include "assess/hessian.hpp"

namespace pyident {

class Information {
 public:
  [[nodiscard]] static bool is_needed(const NoiseModel& noise) {
    return noise.has_kinks() || noise.takes_observed_information();
  }
  // Replaces the covariance, and the estimate's directions. `evaluations` are those that are left,
  // and are then those that it used.
  Task compute(Estimate& estimate, Covariance& covariance, Index& evaluations);

  Point point;  // its factor is the root of the information

 private:
  void correct_factor(const Estimate& estimate);

  Hessian hessian_;
  Stationarity local_;
  Vector lengths_;
};

}  // namespace pyident
