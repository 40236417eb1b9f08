#include "integrate/black_box.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {
namespace {

// A parameter at 0 is first taken to be this share of its typical size: a choice on the small side,
// since a step that is too short is widened, and one that is too long may leave the domain.
constexpr double kShareOfTypical = 1e-6;
// The limits on a step's change and curvature, in units of the relative step. They are choices.
constexpr double kLeastChange = 1e-3;
constexpr double kMostCurvature = 10;
constexpr int kMostShortenings = 4;

}  // namespace

void BlackBoxSampler::run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat) {
  Trajectory& trajectory = *trajectories.front();
  const Experiment& experiment = trajectory.experiment();
  const Index rows = experiment.rows;
  const Index count = trajectory.problem().table.covariate_count;
  covariates_.resize(count * rows);
  for (Index k = 0; k < count; ++k) {
    for (Index row = 0; row < rows; ++row)
      covariates_[k * rows + row] = trajectory.data().covariate(k, experiment, row);
  }
  bool ok = call(trajectory, centre_);
  store(trajectory, centre_, 0);
  const std::vector<int>& column_of = trajectory.binding().column_of_parameter;
  for (Index k = 0; k < std::ssize(column_of) && ok; ++k) {
    if (column_of[k] == 0 || column_of[k] >= trajectory.used_columns) continue;
    ok = difference(trajectory, k, heartbeat);
    if (ok) store(trajectory, derivative_, column_of[k]);
  }
  if (!ok) trajectory.fail(Status::not_finite, 0, centre_.data(), rows);
}

bool BlackBoxSampler::call(const Trajectory& trajectory, Vector& out) const {
  const Experiment& experiment = trajectory.experiment();
  out.assign(trajectory.states * experiment.rows, kNaN);
  const auto time =
      std::span(trajectory.data().time).subspan(experiment.first_group * kLanes, experiment.rows);
  return trajectory.problem().system->black_box(trajectory.slots, time, covariates_, out);
}

// Second-order differences, left in near_: central ones, or one-sided ones beside a bound or the
// edge of the model's domain.
BlackBoxSampler::Difference BlackBoxSampler::differ(Trajectory& trajectory, Index parameter,
                                                    double wanted_step) {
  const Space& space = trajectory.problem().space;
  const Index theta = trajectory.binding().theta_of_parameter[parameter];
  double& slot = trajectory.slots[parameter];
  const double value = slot;
  const auto sample = [&](double shift, Vector& out) {
    slot = value + shift;
    bool ok = slot >= space.lower[theta] && slot <= space.upper[theta] &&
              !(slot == space.lower[theta] && space.is_open(theta, slot)) && call(trajectory, out);
    slot = value;
    for (Index i = 0; i < std::ssize(out) && ok; ++i) {
      ok = std::isfinite(out[i]) || !std::isfinite(centre_[i]);
    }
    return ok;
  };
  const double room = std::max(space.upper[theta] - value, value - space.lower[theta]);
  double step = (value + std::min(wanted_step, room / 4)) - value;
  const bool above = sample(step, near_);
  const bool below = sample(-step, far_);
  if (below && !above) {
    std::swap(near_, far_);
    step = -step;
  }
  const bool central = above && below;
  if (!central && !((above || below) && sample(2 * step, far_))) return {};

  Difference found{.ok = true};
  const Index rows = trajectory.experiment().rows;
  const double noise = 10 * trajectory.problem().solver.rtol;
  for (Index first = 0; first < std::ssize(near_); first += rows) {
    double size = 0;
    double delta = 0;
    double delta2 = 0;
    for (Index i = first; i < first + rows; ++i) {
      const double near = near_[i] - centre_[i];
      const double far = far_[i] - centre_[i];
      const double change = central ? near - far : 4 * near - far;
      near_[i] = change / (2 * step);
      if (!std::isfinite(change)) continue;
      size = std::max(size, std::abs(centre_[i]));
      delta = std::max(delta, std::abs(change) / 2);
      delta2 = std::max(delta2, std::abs(central ? near + far : far - 2 * near));
    }
    if (delta > 0) found.change = std::max(found.change, delta / size);
    if (delta2 > noise * size) found.curvature = std::max(found.curvature, delta2 / delta);
  }
  return found;
}

// The step balances the error of the differences against the model's own accuracy, rtol. It starts
// as a share of the parameter's value, which is not always the scale on which the model responds.
bool BlackBoxSampler::difference(Trajectory& trajectory, Index parameter,
                                 const Heartbeat& heartbeat) {
  const double rtol = trajectory.problem().solver.rtol;
  const double relative = std::max(std::cbrt(rtol) / 10, 2 * std::sqrt(rtol));
  const double value = trajectory.slots[parameter];
  const auto attempt = [&](double step) {
    heartbeat();
    return differ(trajectory, parameter, step);
  };
  const Index theta = trajectory.binding().theta_of_parameter[parameter];
  const double typical = trajectory.problem().space.typical[theta];
  const double widest = relative * typical;
  double step = relative * (value == 0 ? kShareOfTypical * typical : std::abs(value));
  Difference best = attempt(step);
  if (!best.ok) return false;
  std::swap(derivative_, near_);

  // Near zero, the change is lost in the model's error.
  const double least_change = kLeastChange * relative;
  while (best.change < least_change && best.curvature == 0 && step < widest) {
    step = std::min(step * std::clamp(2 * least_change / best.change, 2.0, 1e3), widest);
    const Difference wider = attempt(step);
    if (!wider.ok) return true;
    best = wider;
    std::swap(derivative_, near_);
  }
  // The place of a narrow peak far from zero bends the model within one step. Noise looks like
  // curvature too, but of a kind that a shorter step makes no smaller.
  for (int n = 0; n < kMostShortenings && best.curvature > kMostCurvature * relative; ++n) {
    step *= std::max(relative / best.curvature, 1e-2);
    const Difference shorter = attempt(step);
    if (!shorter.ok || shorter.change + shorter.curvature == 0) break;
    if (shorter.curvature < best.curvature / 2) {
      best = shorter;
      std::swap(derivative_, near_);
    } else if (best.curvature < 1) {
      break;
    }
  }
  return true;
}

void BlackBoxSampler::store(Trajectory& trajectory, const Vector& values, Index column) {
  const Index rows = trajectory.experiment().rows;
  for (Index i = 0; i < trajectory.states; ++i) {
    for (Index row = 0; row < rows; ++row) {
      const Index state = row / kLanes * trajectory.states + i;
      trajectory.samples[(state * trajectory.used_columns + column) * kLanes + row % kLanes] =
          values[i * rows + row];
    }
  }
}

}  // namespace pyident
