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
  for (bool first = true;; first = false) {
    find_parameter(radius, least_lambda);
    const Index blocking = walk();
    if (blocking < 0) return;
    if (first && a.has_blocks() && hold_all_at_once(radius, least_lambda)) return;
    active_[blocking] = true;
  }
}

// Moves the step towards the candidate. Returns the variable whose bound stops it, or -1.
Index TrustRegion::walk() {
  const Index m = a.columns();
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
  if (blocking >= 0)
    step[blocking] = std::clamp(candidate_[blocking], lower[blocking], upper[blocking]);
  return blocking;
}

// Among many groups, hundreds of variables may meet their bounds. So each round holds the first of
// every block. The cost need not fall that way, and the result stands only if it beats the walk.
// Without this, 1,000 groups with bounds take 70% longer.
bool TrustRegion::hold_all_at_once(double radius, double least_lambda) {
  const Index m = a.columns();
  const Vector walked = step;
  double to_beat = 0;
  double derivative = 0;
  predict(to_beat, derivative);
  for (bool holds = true; holds;) {
    holds = false;
    for (Index first = 0, end = 0; first < m; first = end) {
      Index blocking = -1;
      double share = 1;
      for (end = first; end < m && a.block(end) == a.block(first); ++end) {
        if (active_[end]) continue;
        step[end] = std::clamp(candidate_[end], lower[end], upper[end]);
        if (step[end] == candidate_[end] || !(step[end] / candidate_[end] < share)) continue;
        share = step[end] / candidate_[end];
        blocking = end;
      }
      if (blocking >= 0) active_[blocking] = holds = true;
    }
    if (holds) find_parameter(radius, least_lambda);
  }
  double reduction = 0;
  predict(reduction, derivative);
  if (reduction > to_beat) return true;
  step = walked;
  active_.assign(m, false);
  return false;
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
      work_[k] = 0;
      work_[k] = (candidate_[k] / length - damped_.dot(k, work_)) / damped_(k, k);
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
    if (!active_[k]) continue;
    a.add(k, -step[k], right_);
    std::ranges::fill(damped_.column(k), 0);
  }
  work_.assign(m, 0);
  const double root = std::sqrt(lambda);
  for (Index row = 0; row < m; ++row) {
    work_[row] = root;
    double extra = 0;
    a.for_row(row, [&](Index j) {
      if (work_[j] == 0) return;
      const Rotation rotate(damped_(j, j), work_[j]);
      a.for_row(j, [&](Index k) { rotate(damped_(j, k), work_[k]); });
      rotate(right_[j], extra);
      work_[j] = 0;
    });
  }
  candidate_ = right_;
  damped_.solve(candidate_);
  for (Index k = 0; k < m; ++k) candidate_[k] = active_[k] ? 0 : candidate_[k];
}

void TrustRegion::predict(double& reduction, double& directional_derivative) const {
  a.multiply(step, work_);
  directional_derivative = -dot(work_, q);
  reduction = -2 * directional_derivative - dot(work_, work_);
}

}  // namespace pyident
