#include "integrate/trajectory.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {
namespace {

// A sensitivity is resolved down to this share of (state's scale / parameter's size).
// This and the next value are choices, not measurements.
constexpr double kSensitivityShare = 1e-2;
// A state that starts at zero is taken to be this much smaller than the smallest other one.
constexpr double kUnknownSize = 1e-4;
// A steady state is sought over up to 2^kMaxDoublings times the span of the data.
constexpr Index kMaxDoublings = 50;

PYIDENT_VECTORISED
bool all_finite(const double* values, Index n) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < n; ++i) sum += values[i] * 0;
  return sum == 0;
}

}  // namespace

void Trajectory::configure(const DataSet& data, Index position, std::span<const double> theta,
                           bool sensitivities, double tolerance) {
  data_ = &data;
  position_ = position;
  system_ = problem().system.get();
  binding_ = &problem().binding(experiment().index);
  status = Status::ok;
  states = system_->states;
  used_columns = sensitivities ? 1 + binding_->dynamic : 1;

  slots.assign(problem().slots.begin(), problem().slots.end());
  for (Index k = 0; k < std::ssize(binding_->theta_of_parameter); ++k) {
    if (const Index j = binding_->theta_of_parameter[k]; j >= 0) slots[k] = theta[j];
  }
  const Index conditions = problem().table.condition_count;
  for (Index k = 0; k < conditions; ++k) {
    slots[system_->conditions_at + k] = data.conditions[position * conditions + k];
  }
  if (system_->prepare != nullptr) {
    system_->prepare(nullptr, nullptr, 0, nullptr, slots.data(), &slots[system_->derived_at]);
  }
  if (states == 0) return;

  rows_ = experiment().rows;
  times_ = data.time.data() + experiment().first_group * kLanes;
  samples.resize(round_up(rows_, kLanes) * states * used_columns);
  columns = used_columns == 1 ? 1 : round_up(used_columns, kColumnGroup);
  configured_slots_ = slots;

  const SolverOptions& solver = problem().solver;
  rtol = tolerance;
  scales_grow = solver.atol == 0;
  atol_factor.assign(columns, 1);
  atol_factor[0] = scales_grow ? data.resolved_share : 1;
  for (Index c = 1; c < used_columns; ++c) {
    const double value = std::abs(theta[binding_->theta_of_column[c - 1]]);
    atol_factor[c] = (scales_grow ? kSensitivityShare : 1) / (value > 1e-100 ? value : 1);
  }
}

void Trajectory::rewind() {
  const Table& table = problem().table;
  const SolverOptions& solver = problem().solver;
  const Index index = experiment().index;
  slots = configured_slots_;
  status = Status::ok;
  steps = row_ = crossings_ = 0;
  action_ = table.action_range[2 * index];
  end_action_ = table.action_range[2 * index + 1];
  const double* last = std::lower_bound(times_, times_ + rows_, kInfinity);
  end_ = last == times_ ? 0 : *(last - 1);
  watches_states_ = std::ranges::find(system_->timed, false) != system_->timed.end();

  Index width = std::max({system_->start.width(), system_->rhs.width(), system_->roots.width()});
  for (const Function& reset : system_->resets) width = std::max(width, reset.width());
  derivative_.resize(width);
  z.assign(states * columns, 0);
  scratch_.resize(std::max(states, system_->roots.size) * columns);
  rhs_before_.resize(z.size());
  rhs_after_.resize(z.size());
  scale.assign(states, solver.atol / solver.rtol);

  time = 0;
  apply_actions(-kInfinity);
  if (table.from_steady_state[index] == 0) return begin_run();
  begin_settling(Phase::before);
  start(kJustBefore);
  if (!finished()) plan();
}

void Trajectory::start(double at) {
  apply(system_->start, at, z.data(), scratch_.data());
  if (!all_finite(scratch_.data(), states * columns)) {
    return fail(Status::not_finite, 0, scratch_.data(), columns);
  }
  std::copy_n(scratch_.begin(), states * columns, z.begin());
  choose_sides(true);
}

void Trajectory::begin_run() {
  phase_ = Phase::running;
  time = 0;
  start(0);
  if (!finished()) arrive(0);
}

void Trajectory::begin_settling(Phase phase) {
  phase_ = phase;
  horizon_ = time + (end_ > 0 ? end_ : 1);
  doublings_ = 0;
}

// Steady means that doubling the time has changed neither a state nor a sensitivity.
bool Trajectory::has_settled() {
  bool settled = doublings_++ > 0;
  for (Index i = 0; i < states && settled; ++i) {
    for (Index c = 0; c < used_columns; ++c) {
      const double now = z[i * columns + c];
      const double allowed = 10 * rtol * (std::abs(now) + scale[i] * atol_factor[c]);
      settled &= std::abs(now - at_last_horizon_[i * columns + c]) <= allowed;
    }
  }
  at_last_horizon_ = z;
  horizon_ *= 2;
  return settled;
}

void Trajectory::arrive(double now) {
  time = now;
  cross_switches();
  if (finished()) return;
  if (clock_runs()) apply_actions(time);

  if (phase_ == Phase::running) {
    while (next_sample() <= time) record(z.data());
    if (row_ == rows_) {
      phase_ = Phase::finished;
    } else if (time >= end_) {
      begin_settling(Phase::after);
    }
  } else if (time >= horizon_) {
    if (has_settled()) {
      if (phase_ == Phase::before) return begin_run();
      while (row_ < rows_) record(z.data());
      phase_ = Phase::finished;
    } else if (doublings_ > kMaxDoublings) {
      fail(Status::no_steady_state, time, z.data(), columns);
    }
  }
  if (!finished()) plan();
}

void Trajectory::apply_actions(double until) {
  const Table& table = problem().table;
  const Index first = action_;
  for (; action_ < end_action_ && table.action_time[action_] <= until; ++action_) {
    const Index target = table.action_target[action_];
    if (target >= 0) {
      slots[target] = table.action_value[action_];
    } else {
      z[(-1 - target) * columns] += table.action_value[action_];
    }
  }
  if (action_ > first && until >= 0) choose_sides(false);
}

void Trajectory::plan() {
  stop = phase_ == Phase::running ? end_ : horizon_;
  if (clock_runs()) {
    if (action_ < end_action_) stop = std::min(stop, problem().table.action_time[action_]);
    stop = std::min(stop, next_timed_switch());
  }
  if (!rhs(time, z.data(), rhs_after_.data()) && !rhs_at_edge(time, z.data(), rhs_after_.data())) {
    return fail(Status::not_finite, time, z.data(), columns);
  }
  if (scales_grow) guess_scales();
}

void Trajectory::guess_scales() {
  constexpr double kNothingKnown = 1e-30;
  double smallest = kInfinity;
  for (Index i = 0; i < states; ++i) {
    const double value = std::abs(z[i * columns]);
    const double change = std::abs(rhs_after_[i * columns]) * (stop - time);
    scale[i] = std::max(scale[i], value);
    if (const double hint = value > 0 ? value : change; hint > 0)
      smallest = std::min(smallest, hint);
  }
  for (double& value : scale) {
    if (value > kNothingKnown) continue;
    value = smallest < kInfinity ? std::max(value, kUnknownSize * smallest) : kNothingKnown;
  }
}

void Trajectory::fail(Status reason, double now, const double* values, Index stride) {
  const bool settling = phase_ == Phase::before || phase_ == Phase::after;
  status =
      settling && now > 0 && reason != Status::endless_switching ? Status::no_steady_state : reason;
  failure.experiment = experiment().index;
  failure.row = failure.output = -1;
  failure.time = clock(now);
  failure.states.resize(states);
  for (Index i = 0; i < states; ++i) failure.states[i] = values[i * stride];
  phase_ = Phase::finished;
}

void Trajectory::apply(const Function& f, double now, const double* at, double* out) {
  if (columns == 1) return f.value(&now, at, 1, nullptr, slots.data(), out);
  f.derivative(&now, at, columns, nullptr, slots.data(), derivative_.data());
  chain(f, derivative_.data(), at, columns, binding_->column_of_parameter.data(), out);
}

bool Trajectory::rhs(double now, const double* at, double* out) {
  apply(system_->rhs, clock(now), at, out);
  return all_finite(out, states * columns);
}

bool Trajectory::rhs_at_edge(double now, const double* at, double* out) {
  std::copy_n(at, states * columns, rhs_before_.begin());
  for (Index i = 0; i < states; ++i) {
    double& value = rhs_before_[i * columns];
    if (value < 0 && value > -100 * rtol * scale[i]) value = 0;
  }
  const Index switches = system_->roots.size;
  saved_sides_.assign(slots.data() + system_->sides_at,
                      slots.data() + system_->sides_at + switches);
  if (watches_states_ && on_wrong_side(now, rhs_before_.data(), columns)) {
    for (Index k = 0; k < switches; ++k) {
      if (!system_->timed[k]) side(k) = derivative_[k] > 0 ? 1 : 0;
    }
  }
  const bool finite = rhs(now, rhs_before_.data(), out);
  std::ranges::copy(saved_sides_, slots.data() + system_->sides_at);
  return finite;
}

}  // namespace pyident
