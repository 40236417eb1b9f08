// Losses ρ(z) that grow as z² near zero and as |z| far from it.
//
// Where the noise is not known, its scale is estimated with the parameters (Huber's proposal 2):
// Q = min over s of s·Σρ(r/s) + a·s, and the cost is 2·dof·log Q. For ρ = z² that is dof·log Σr².
#pragma once

#include "model/problem.hpp"
#include "objective/rows.hpp"

namespace pyident {

// Reweighs the first `cells` rows, rescales the point's noise, and returns the cost.
double apply_robust_loss(const NoiseModel& noise, Index cells, double dof, Rows& rows,
                         Point& point);

}  // namespace pyident
