#include "integrate/black_box.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {

void BlackBoxSampler::run(Trajectory& trajectory, const Heartbeat& heartbeat) {
  const Experiment& experiment = trajectory.experiment();
  const Index rows = experiment.rows;
  const Index count = trajectory.problem().table.covariate_count;
  covariates_.resize(count * rows);
  for (Index k = 0; k < count; ++k) {
    for (Index row = 0; row < rows; ++row) {
      const Index group = experiment.first_group + row / kLanes;
      covariates_[k * rows + row] =
          trajectory.data().covariates[(group * count + k) * kLanes + row % kLanes];
    }
  }
  bool ok = call(trajectory, centre_);
  store(trajectory, centre_, 0);
  const std::vector<int>& column_of = trajectory.binding().column_of_parameter;
  for (Index k = 0; k < std::ssize(column_of) && ok; ++k) {
    if (column_of[k] == 0 || column_of[k] >= trajectory.used_columns) continue;
    heartbeat();
    ok = difference(trajectory, k);
    store(trajectory, near_, column_of[k]);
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

// Second-order differences, left in near_: central ones, or one-sided ones beside a bound. The
// step balances their error against the model's own accuracy, rtol.
bool BlackBoxSampler::difference(Trajectory& trajectory, Index parameter) {
  const Problem& problem = trajectory.problem();
  const Index theta = trajectory.binding().theta_of_parameter[parameter];
  double& slot = trajectory.slots[parameter];
  const double value = slot;
  const double above = problem.space.upper[theta] - value;
  const double below = value - problem.space.lower[theta];
  const double relative = std::cbrt(problem.solver.rtol) / 10;
  const auto differ = [&](double size) {
    double step = std::min(relative * size, std::max(above, below) / 4);
    const bool central = step < above && step < below;
    if (!central && below > above) step = -step;
    slot = value + step;
    step = slot - value;
    bool ok = call(trajectory, near_);
    slot = central ? value - step : value + 2 * step;
    ok = ok && call(trajectory, far_);
    slot = value;
    for (Index i = 0; i < std::ssize(near_) && ok; ++i) {
      const double change = central ? near_[i] - far_[i] : 4 * near_[i] - far_[i] - 3 * centre_[i];
      near_[i] = change / (2 * step);
    }
    return ok;
  };
  // A parameter at or near zero says nothing about its scale: where a relative step is lost in
  // the model's error, a larger one is taken.
  for (double size = value == 0 ? 1e-6 : std::abs(value);; size = std::min(1e3 * size, 1.0)) {
    if (!differ(size)) return false;
    bool resolved = size >= 1;
    for (Index i = 0; i < std::ssize(near_); ++i) {
      resolved |= std::abs(near_[i]) * size > 1e-3 * std::abs(centre_[i]);
    }
    if (resolved) return true;
  }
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
