// Losses ρ(z) that grow as z² near zero and as |z| far from it.
//
// Where the noise is not known, its scale is estimated with the parameters (Huber's proposal 2):
// Q = min over s of s·Σρ(r/s) + a·s, and the cost is 2·dof·log Q. For ρ = z² that is dof·log Σr².
#pragma once

#include "model/noise.hpp"
#include "noise/rows.hpp"

namespace pyident {

class RobustLoss {
 public:
  explicit RobustLoss(const NoiseModel& noise);
  // Reweighs the first `cells` rows, rescales the point's noise, and returns the cost.
  double apply(Index cells, double dof, Rows& rows, Point& point) const;

 private:
  const NoiseModel& noise_;
  // The mean of z·ρ'(z) - ρ(z) for standard normal z. With a = dof times this, s is their sd.
  double consistency_ = 0;
};

// The middle of the sandwich covariance, from rows that `apply` has reweighed.
void compute_meat(Rows& rows, Index cells, Point& point);

}  // namespace pyident
