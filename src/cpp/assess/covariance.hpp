// The covariance of an estimate: C = s²·(JᵀJ)⁻¹, or the sandwich for a robust loss.
//
// It is conditional on the parameters that are held or on a bound. Where J is rank deficient, a
// parameter that has no part in the null space keeps its variance, from the pseudo-inverse. All
// other entries are NaN.
#pragma once

#include "optimise/stationarity.hpp"

namespace pyident {

class Covariance {
 public:
  // Marks the compensating parameters in `local.roles`.
  void compute(const Point& point, Stationarity& local, const Problem& problem);

  Matrix matrix;
  double sigma = 1;              // s, by which the stated sds are multiplied
  double cost_per_variance = 1;  // the rise of the cost at one standard error: s² for least squares

 private:
  void make_sandwich(const Point& point, const Stationarity& local, double inflation);

  Vector column_;  // of K, with K·Kᵀ = (JᵀJ)⁻¹
};

}  // namespace pyident
