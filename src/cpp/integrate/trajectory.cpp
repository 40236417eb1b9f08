#include "integrate/trajectory.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace pyident {
namespace {

// A guess at a state's rise errs on the high side. With 1 here, the benchmarks were no faster.
constexpr double kFirstGuessShare = 1e-2;
// An independent run takes at least so many steps, to see what only a state's course brings about.
// CVODES takes about as many on a plain problem anyway.
constexpr double kLeastIndependentSteps = 200;

PYIDENT_VECTORISED
bool all_finite(const double* values, Index n) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < n; ++i) sum += values[i] * 0;
  return sum == 0;
}

}  // namespace

void Trajectory::set_parameters(std::span<const double> theta) {
  for (Index k = 0; k < std::ssize(binding_->theta_of_parameter); ++k) {
    if (const Index j = binding_->theta_of_parameter[k]; j >= 0) slots[k] = theta[j];
  }
  if (system_->prepare != nullptr) {
    system_->prepare(nullptr, nullptr, 0, nullptr, slots.data(), &slots[system_->derived_at]);
  }
}

void Trajectory::configure(const DataSet& data, Index position, std::span<const double> theta,
                           bool sensitivities, double tolerance, bool is_independent) {
  data_ = &data;
  position_ = position;
  system_ = problem().system.get();
  binding_ = &problem().binding(experiment().index);
  status = Status::ok;
  paused_in_ = Phase::finished;
  independent = is_independent;
  steady_start_in = steady_start_out = nullptr;
  tape = nullptr;
  sample_errors.clear();
  states = system_->states;
  used_columns = sensitivities ? 1 + binding_->dynamic : 1;

  slots.assign(problem().slots.begin(), problem().slots.end());
  const Index conditions = problem().table.condition_count;
  for (Index k = 0; k < conditions; ++k) {
    slots[system_->conditions_at + k] = data.conditions[position * conditions + k];
  }
  set_parameters(theta);
  if (states == 0) return;

  rows_ = experiment().rows;
  times_ = data.time.data() + experiment().first_group * kLanes;
  if (!system_->lookbacks.empty()) add_earlier_times();
  samples.resize(round_up(rows_, kLanes) * states * used_columns);
  columns = used_columns == 1 ? 1 : round_up(used_columns, kColumnGroup);
  configured_slots_ = slots;

  rtol = tolerance;
  automatic_atol = problem().solver.atol == 0 || independent;
  guess_share = kFirstGuessShare;
  depth = data.resolved_share / kResolvedShare;
  atol_factor.assign(columns, 1);
  if (automatic_atol) atol_factor[0] = kResolvedShare;
  for (Index c = 1; c < used_columns; ++c) {
    const Index j = binding_->theta_of_column[c - 1];
    atol_factor[c] =
        (automatic_atol ? kSensitivityShare : 1) / problem().space.size_of(j, theta[j]);
  }
  if (!diagonal_entry_.empty() || !problem().integrated()) return;
  const Function& f = system_->rhs;
  jacobian_.resize(f.width());
  for (Vector* each : {&diagonal_, &gross_, &round_off_}) each->resize(states);
  diagonal_entry_.assign(states, -1);
  for (Index i = 0; i < states; ++i) {
    for (Index e = f.row_start[i]; e < f.row_start[i + 1]; ++e) {
      if (f.state[e] == i) diagonal_entry_[i] = states + e;
    }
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
  for (const Event& event : system_->events) width = std::max(width, event.values.width());
  derivative_.resize(width);
  z.assign(states * columns, 0);
  scratch_.resize(std::max(states, system_->roots.size) * columns);
  rhs_before_.resize(z.size());
  rhs_after_.resize(z.size());
  least_scale.assign(states, automatic_atol ? 0 : solver.atol / solver.rtol);
  peak.assign(states, 0);
  state_depth.assign(states, depth);
  guess_.assign(states, 0);
  unresolved_span_.assign(states, {0, -1});
  sample_errors.clear();

  time = 0;
  if (tape != nullptr) tape->rewind(states, *binding_);
  clear_events();
  apply_actions(-kInfinity);
  if (table.from_steady_state[index] == 0) return begin_run();
  phase_ = Phase::before;
  start(kJustBefore);
  if (!finished() && take_steady_start()) return leave_steady_state();
  run_events();
  if (!finished()) begin_settling(Phase::before);
  if (!finished()) plan();
}

void Trajectory::pause(double now, double step) {
  time = now;
  step_before_pause = step;
  paused_in_ = phase_;
  fail(Status::too_many_steps, now, z.data(), columns);
}

bool Trajectory::resume() {
  phase_ = std::exchange(paused_in_, Phase::finished);
  // A check must not rest on the steps of the method that it checks.
  if (finished() || independent || !stiff) return false;
  status = Status::ok;
  return rhs(time, z.data(), rhs_after_.data());
}

void Trajectory::start(double at) {
  if (tape != nullptr) {
    system_->start.derivative(&at, z.data(), 1, nullptr, slots.data(), derivative_.data());
    tape->assign_states(tape->chain(system_->start, derivative_.data(), 0, states));
  }
  apply(system_->start, at, z.data(), scratch_.data());
  if (!all_finite(scratch_.data(), states * columns)) {
    return fail(Status::not_finite, 0, scratch_.data(), columns);
  }
  std::copy_n(scratch_.begin(), states * columns, z.begin());
  moment_ = Moment::before;
  turned_at_.assign(system_->roots.size, -1);
  crossed_at_ = -1;
  choose_sides();
  shift_.assign(columns, 0);
  read_triggers();
}

void Trajectory::begin_run() {
  phase_ = Phase::running;
  time = 0;
  start(0);
  if (!finished()) arrive(0);
}

void Trajectory::finish() {
  phase_ = Phase::finished;
  if (!system_->lookbacks.empty()) look_back();
  if (tape != nullptr) tape->finish(samples, slots, peak);
}

void Trajectory::arrive(double now) {
  const bool is_new = now > time || moment_ == Moment::before;
  moment_ = is_new && !system_->events.empty() ? Moment::at : Moment::after;
  time = now;
  if (tape != nullptr) tape->end_stretch(now);
  const Index executed = executions_;
  cross_switches();
  run_events();
  if (finished()) return;
  if (clock_runs()) apply_actions(time);
  while (next_sample() <= time) {
    if (tape != nullptr) tape->sample(row_);
    record(z.data());
  }
  if (std::exchange(moment_, Moment::after) == Moment::at && row_ < rows_ && !finished()) {
    cross_switches();
    run_events();
  }
  if (executions_ > executed) turn_back_roots();
  if (finished()) return;

  if (phase_ == Phase::running) {
    if (row_ == rows_) {
      finish();
    } else if (time >= end_) {
      begin_settling(Phase::after);
    }
  } else if (time >= horizon_ && has_settled()) {
    if (phase_ == Phase::before) keep_steady_start();
    return leave_steady_state();
  }
  if (!finished()) plan();
}

void Trajectory::apply_actions(double until) {
  const Table& table = problem().table;
  const Index first = action_;
  shift_.assign(columns, 0);
  for (; action_ < end_action_ && table.action_time[action_] <= until; ++action_) {
    const Index target = table.action_target[action_];
    if (target >= system_->slots) {
      trigger(target - system_->slots, shift_);
    } else if (target >= 0) {
      slots[target] = table.action_value[action_];
    } else {
      z[(-1 - target) * columns] += table.action_value[action_];
    }
  }
  if (action_ == first || until < 0) return;
  choose_sides();
  run_events();
}

double Trajectory::next_event() const {
  double next = kInfinity;
  for (const Pending& each : pending_) next = std::min(next, each.time);
  if (!clock_runs()) return next;
  if (action_ < end_action_) next = std::min(next, problem().table.action_time[action_]);
  return std::min(next, next_timed_switch());
}

const Vector& Trajectory::find_breakpoints(double until) {
  breakpoints_.clear();
  if (clock_runs() && system_->forcing_terms > 0) {
    // No more pieces than steps can be used, but many are merged again.
    const Index budget = 4 * std::min(problem().solver.max_steps, SolverOptions().max_steps);
    breakpoints_ =
        forcing_.partition(*system_, z.data(), columns, slots.data(), time, until, budget);
  }
  return breakpoints_;
}

double Trajectory::step_limit(double now) const {
  const auto next = std::ranges::upper_bound(breakpoints_, now);
  const double limit = next == breakpoints_.end() ? stop : *next;
  const double longest = end_ / kLeastIndependentSteps;
  return independent && phase_ == Phase::running && limit - now > 2 * longest ? now + longest
                                                                              : limit;
}

void Trajectory::plan() {
  stop = std::min(phase_ == Phase::running ? end_ : horizon_, next_event());
  if (!rhs(time, z.data(), rhs_after_.data()) && !rhs_at_edge(time, z.data(), rhs_after_.data())) {
    return fail(Status::not_finite, time, z.data(), columns);
  }
  find_breakpoints(stop);
  plan_scales();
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
    if (value < 0 && value > -100 * rtol * std::max(peak[i], least_scale[i])) value = 0;
  }
  const Index switches = system_->roots.size;
  saved_sides_.assign(slots.data() + system_->sides_at,
                      slots.data() + system_->sides_at + switches);
  if (watches_states_ && on_wrong_side(now, rhs_before_.data(), columns)) {
    for (Index k = 0; k < switches; ++k) {
      if (!system_->timed[k]) side(k) = side_of(k, derivative_[k]);
    }
  }
  const bool finite = rhs(now, rhs_before_.data(), out);
  std::ranges::copy(saved_sides_, slots.data() + system_->sides_at);
  return finite;
}

}  // namespace pyident
