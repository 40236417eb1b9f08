#include "optimise/trust_region.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {

// Not in Moré. An active-set method: walk towards the solution, hold the first variable that meets
// its bound, and solve again for the others. The model's cost falls all the way.
void TrustRegion::solve(double radius, double least_lambda) {
  const Index m = a.columns();
  active_.assign(m, false);
  step.assign(m, 0);
  while (true) {
    find_parameter(radius, least_lambda);
    double share = 1;
    Index blocking = -1;
    for (Index k = 0; k < m; ++k) {
      const double allowed = std::clamp(candidate_[k], lower[k], upper[k]);
      if (active_[k] || allowed == candidate_[k]) continue;
      if (const double part = (allowed - step[k]) / (candidate_[k] - step[k]); part < share) {
        share = part;
        blocking = k;
      }
    }
    for (Index k = 0; k < m; ++k) {
      if (!active_[k]) step[k] += share * (candidate_[k] - step[k]);
    }
    if (blocking < 0) return;
    step[blocking] = std::clamp(candidate_[blocking], lower[blocking], upper[blocking]);
    active_[blocking] = true;
  }
}

// Hebden's iteration for λ, which is Newton's on 1/‖y(λ)‖ = 1/radius. Moré starts from the last λ
// and safeguards it by bounds. We start below the root, from where it rises monotonically.
void TrustRegion::find_parameter(double radius, double least_lambda) {
  const Index m = a.columns();
  double lambda = least_lambda;
  for (int iteration = 0; iteration < 50; ++iteration) {
    solve_damped(lambda);
    const double length = std::sqrt(dot(candidate_, candidate_));
    if (!(length > (1 + kRadiusTolerance) * radius)) return;
    work_.resize(m);
    for (Index k = 0; k < m; ++k) {
      work_[k] = (candidate_[k] / length - dot(damped_.column(k).first(k), work_)) / damped_(k, k);
    }
    lambda += (length - radius) / radius / dot(work_, work_);
  }
}

// QR of [A; √λ·I], without the active columns, whose share of the step is taken from q.
void TrustRegion::solve_damped(double lambda) {
  const Index m = a.columns();
  damped_ = a;
  right_ = q;
  for (Index k = 0; k < m; ++k) {
    for (Index i = 0; i <= k && active_[k]; ++i) {
      right_[i] -= a(i, k) * step[k];
      damped_(i, k) = 0;
    }
  }
  for (Index row = 0; row < m; ++row) {
    work_.assign(m, 0);
    work_[row] = std::sqrt(lambda);
    double extra = 0;
    for (Index j = row; j < m; ++j) {
      if (work_[j] == 0) continue;
      const Rotation rotate(damped_(j, j), work_[j]);
      for (Index k = j; k < m; ++k) rotate(damped_(j, k), work_[k]);
      rotate(right_[j], extra);
    }
  }
  candidate_.resize(m);
  for (Index i = m - 1; i >= 0; --i) {
    double sum = right_[i];
    for (Index k = i + 1; k < m; ++k) sum -= damped_(i, k) * candidate_[k];
    candidate_[i] = active_[i] ? 0 : sum / damped_(i, i);
  }
}

void TrustRegion::predict(double& reduction, double& directional_derivative) const {
  double squared = 0;
  directional_derivative = 0;
  for (Index i = 0; i < a.columns(); ++i) {
    double change = 0;
    for (Index k = i; k < a.columns(); ++k) change += a(i, k) * step[k];
    squared += change * change;
    directional_derivative -= change * q[i];
  }
  reduction = -2 * directional_derivative - squared;
}

}  // namespace pyident
