// The events of a trajectory. Their conditions are made of switches, so they can change only where
// the integrator stops anyway.
#include <algorithm>
#include <cmath>
#include <utility>

#include "integrate/trajectory.hpp"

namespace pyident {
namespace {

// An event that comes again within this share of the time so far is taken to accumulate, as the
// bounces of a ball do. Not much later, round-off would hide them and let the ball fall through.
constexpr double kShortestInterval = 1e-9;
// Sums that differ by less than this share are the same but for round-off.
constexpr double kRoundOff = 8 * kEpsilon;

}  // namespace

void Trajectory::clear_events() {
  const Index count = std::ssize(system_->events);
  triggers_.resize(count);
  trigger_values_.resize(2 * count);
  for (Index e = 0; e < count; ++e) {
    triggers_[e].held = triggers_[e].holds = !system_->events[e].at_start;
    triggers_[e].shift.assign(columns, 0);
    triggers_[e].last_time = -kInfinity;
  }
  pending_.clear();
  executions_ = 0;
  ties_ = RandomStream(0, 0);
}

// Round-off must not decide on which side of a jump a sample lies, as at 0.1 + 0.2 and 0.3.
double Trajectory::on_sample(double when) const {
  if (system_->events.empty() || !clock_runs() || !std::isfinite(when)) return when;
  const double* near = std::lower_bound(times_, times_ + rows_, when * (1 - kRoundOff));
  return near != times_ + rows_ && *near <= when * (1 + kRoundOff) ? *near : when;
}

// A condition that has changed owes that to the present jump, and so its time has the same shift.
void Trajectory::read_triggers() {
  if (triggers_.empty()) return;
  const double now = clock(time);
  system_->triggers(&now, z.data(), columns, nullptr, slots.data(), trigger_values_.data());
  for (Index e = 0; e < std::ssize(triggers_); ++e) {
    const bool holds = trigger_values_[2 * e] == 1;
    if (std::exchange(triggers_[e].holds, holds) != holds) triggers_[e].shift = shift_;
  }
}

void Trajectory::run_events() {
  while (!triggers_.empty() && !finished()) {
    trigger_events();
    const auto next = next_due();
    if (next == pending_.end() || finished()) return;
    Pending due = std::move(*next);
    pending_.erase(next);
    execute(std::move(due));
  }
}

void Trajectory::trigger_events() {
  read_triggers();
  for (Index e = 0; e < std::ssize(triggers_) && !finished(); ++e) {
    Trigger& own = triggers_[e];
    if (std::exchange(own.held, own.holds) == own.holds) continue;
    if (own.holds) {
      const double interval = time - std::exchange(own.last_time, time);
      if (interval > 0 && interval < kShortestInterval * time) {
        return fail(Status::endless_switching, time, z.data(), columns);
      }
      trigger(e, own.shift);
    } else if (!system_->events[e].persistent) {
      std::erase_if(pending_, [e](const Pending& each) { return each.event == e; });
    }
  }
}

void Trajectory::trigger(Index e, const Buffer& shift) {
  const Event& event = system_->events[e];
  Pending pending{.event = e, .shift = shift};
  compute_values(pending);
  const double* delay = &pending.values[event.targets.size() * columns];
  if (!(delay[0] >= 0)) return fail(Status::not_finite, time, z.data(), columns);
  pending.time = delay[0] == 0 ? time : std::max(time, on_sample(time + delay[0]));
  for (Index c = 1; c < used_columns; ++c) pending.shift[c] += delay[c];
  if (tape != nullptr) {
    const Index taped = pending.taped + std::ssize(event.targets);
    if (shift[0] != 0) tape->add(taped, std::lround(shift[0]), 1);
    pending.shift[0] = static_cast<double>(taped);
  }
  pending_.push_back(std::move(pending));
}

// The derivative of a value v along a moving time is v_x·S + v_θ + (v_x·f + v_t)·τ'.
void Trajectory::compute_values(Pending& pending) {
  const Event& event = system_->events[pending.event];
  const Buffer& shift = pending.shift;
  Buffer& values = pending.values;
  const Function& f = event.values;
  const bool moves = std::ranges::any_of(shift, [](double each) { return each != 0; });
  if (moves && !rhs(time, z.data(), rhs_after_.data())) {
    rhs_at_edge(time, z.data(), rhs_after_.data());
  }
  const double now = clock(time);
  f.derivative(&now, z.data(), columns, nullptr, slots.data(), derivative_.data());
  // A target takes on the error of an unresolved state, and is then watched as that one is.
  for (Index row = 0; row < std::ssize(event.targets) && automatic_atol; ++row) {
    double size = 0;
    for (Index e = f.row_start[row]; e < f.row_start[row + 1]; ++e) {
      const Index i = f.state[e];
      const bool is_low = peak[i] > 0 && std::abs(z[i * columns]) < kUnresolvedShare * scale(i);
      if (is_low && z[i * columns] != 0) size += std::abs(derivative_[f.size + e]) * scale(i);
    }
    if (!(kUnresolvedShare * size > std::abs(derivative_[row]) && size < kSteepest)) continue;
    guess_[event.targets[row]] = std::max(guess_[event.targets[row]], size);
  }
  if (tape != nullptr) pending.taped = tape->chain(f, derivative_.data(), 0, f.size);
  values.resize(f.size * columns);
  apply(f, now, z.data(), values.data());
  for (Index row = 0; row < f.size && moves; ++row) {
    double rate = clock_runs() ? derivative_[f.time_at() + row] : 0;
    for (Index e = f.row_start[row]; e < f.row_start[row + 1]; ++e) {
      rate += derivative_[f.size + e] * rhs_after_[f.state[e] * columns];
    }
    for (Index c = 1; c < used_columns; ++c) values[row * columns + c] += rate * shift[c];
    if (tape != nullptr) tape->add(pending.taped + row, std::lround(shift[0]), rate);
  }
}

// The highest priority goes first, and those without one last, in their order. As SBML asks, equal
// priorities draw lots, but from a stream that is the same in every run.
std::vector<Trajectory::Pending>::iterator Trajectory::next_due() {
  auto best = pending_.end();
  double highest = -kInfinity;
  Index equals = 0;
  for (auto each = pending_.begin(); each != pending_.end(); ++each) {
    if (each->time > time + kRoundOff * time) continue;
    const double priority = trigger_values_[2 * each->event + 1];
    if (best == pending_.end() || priority > highest) {
      best = each;
      highest = std::isnan(priority) ? -kInfinity : priority;
      equals = 1;
    } else if (priority == highest && ties_.below(++equals) == 0) {
      best = each;
    }
  }
  return best;
}

void Trajectory::execute(Pending due) {
  const Event& event = system_->events[due.event];
  if (!event.values_at_trigger) compute_values(due);
  for (Index k = 0; k < std::ssize(event.targets); ++k) {
    if (std::isfinite(due.values[k * columns])) continue;
    return fail(Status::not_finite, time, z.data(), columns);
  }
  shift_ = std::move(due.shift);
  follow_shift(1);
  for (Index k = 0; k < std::ssize(event.targets); ++k) {
    if (tape != nullptr) {
      if (!event.adds) tape->clear(event.targets[k]);
      tape->add(event.targets[k], due.taped + k, 1);
    }
    for (Index c = 0; c < used_columns; ++c) {
      double& target = z[event.targets[k] * columns + c];
      const double value = due.values[k * columns + c];
      target = event.adds ? target + value : value;
      // The end of an infusion must leave no trickle.
      if (event.adds && std::abs(target) < kRoundOff * std::abs(value)) target = 0;
    }
  }
  choose_sides();
  read_triggers();
  follow_shift(-1);
  if (++executions_ > most_jumps()) {
    fail(Status::endless_switching, time, z.data(), columns);
  }
}

}  // namespace pyident
