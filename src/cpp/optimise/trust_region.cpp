#include "optimise/trust_region.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {

// An active-set method: walk towards the solution, pin the first variable that meets its bound,
// and solve again for the others. The model's cost falls all the way.
void TrustRegion::solve(double radius, double least_damping) {
  const Index m = a.columns();
  pinned_.assign(m, false);
  step.assign(m, 0);
  while (true) {
    solve_without_box(radius, least_damping);
    double share = 1;
    Index blocking = -1;
    for (Index k = 0; k < m; ++k) {
      const double allowed = std::clamp(candidate_[k], lower[k], upper[k]);
      if (pinned_[k] || allowed == candidate_[k]) continue;
      if (const double part = (allowed - step[k]) / (candidate_[k] - step[k]); part < share) {
        share = part;
        blocking = k;
      }
    }
    for (Index k = 0; k < m; ++k) {
      if (!pinned_[k]) step[k] += share * (candidate_[k] - step[k]);
    }
    if (blocking < 0) return;
    step[blocking] = std::clamp(candidate_[blocking], lower[blocking], upper[blocking]);
    pinned_[blocking] = true;
  }
}

// Newton's iteration on 1/‖y(λ)‖ = 1/radius, which rises monotonically to the root.
void TrustRegion::solve_without_box(double radius, double least_damping) {
  const Index m = a.columns();
  double damping = least_damping;
  for (int iteration = 0; iteration < 50; ++iteration) {
    solve_damped(damping);
    const double length = std::sqrt(dot(candidate_, candidate_));
    if (!(length > 1.1 * radius)) return;
    work_.resize(m);
    for (Index k = 0; k < m; ++k) {
      work_[k] = (candidate_[k] / length - dot(damped_.column(k).first(k), work_)) / damped_(k, k);
    }
    damping += (length - radius) / radius / dot(work_, work_);
  }
}

// QR of [A; √λ·I], without the pinned columns, whose share of the step is taken from q.
void TrustRegion::solve_damped(double damping) {
  const Index m = a.columns();
  damped_ = a;
  right_ = q;
  for (Index k = 0; k < m; ++k) {
    for (Index i = 0; i <= k && pinned_[k]; ++i) {
      right_[i] -= a(i, k) * step[k];
      damped_(i, k) = 0;
    }
  }
  for (Index row = 0; row < m; ++row) {
    work_.assign(m, 0);
    work_[row] = std::sqrt(damping);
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
    candidate_[i] = pinned_[i] ? 0 : sum / damped_(i, i);
  }
}

void TrustRegion::predict(double& gain, double& slope) const {
  double squared = 0;
  slope = 0;
  for (Index i = 0; i < a.columns(); ++i) {
    double change = 0;
    for (Index k = i; k < a.columns(); ++k) change += a(i, k) * step[k];
    squared += change * change;
    slope += change * q[i];
  }
  gain = 2 * slope - squared;
}

}  // namespace pyident
