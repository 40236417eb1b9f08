// The search for a steady state: integration over growing horizons, until nothing has changed and
// nothing is about to.
#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "integrate/trajectory.hpp"

namespace pyident {
namespace {

// The range of horizons. A product of two such times is still a double.
constexpr double kShortestTime = 1e-150;
constexpr double kLongestTime = 1e150;
// A steady value may be off by so many times the error allowed in one step.
constexpr double kSteadyTolerance = 10;
// A net rate counts from so many units of round-off in the gross rate. Sensitivities need the
// margin: their terms can be 1 / kSensitivityShare times their scale.
constexpr double kNetRateMargin = 1e3;
// A drift that has fallen at so many horizons in a row is a tail, not a slow process, whose drift
// grows with the horizon. A choice.
constexpr Index kFadingHorizons = 5;

}  // namespace

// The first horizon is the span of the data or, without one, the model's shortest time scale.
void Trajectory::begin_settling(Phase phase) {
  phase_ = phase;
  at_last_horizon_.clear();
  fading_horizons_ = 0;
  last_drift_ = 0;
  horizon_ = time + end_;
  if (end_ > 0) return;
  linearise(time, z.data());
  double fastest = 0;
  for (Index i = 0; i < states; ++i) {
    const double value = z[i * columns];
    for (const double rate : {diagonal_[i], value == 0 ? 0 : jacobian_[i] / value}) {
      if (std::abs(rate) < kSteepest) fastest = std::max(fastest, std::abs(rate));
    }
  }
  horizon_ = fastest > 0 ? std::min(1 / fastest, kLongestTime) : kShortestTime;
}

void Trajectory::leave_steady_state() {
  const double sampled = phase_ == Phase::before ? 0 : kInfinity;
  find_unresolved(time, time);
  note_unresolved_samples(sampled, sampled);
  if (phase_ == Phase::before) return begin_run();
  while (row_ < rows_) record(z.data());
  finish();
}

void Trajectory::keep_steady_start() {
  if (steady_start_out == nullptr) return;
  *steady_start_out = {binding_, columns,     depth,  guess_share, z,
                       peak,     state_depth, guess_, round_off_};
  for (const Trigger& each : triggers_) steady_start_out->held.push_back(each.held);
}

// Unless this run must be more exact. A parameter that the other has no column for cannot have
// moved the steady state.
bool Trajectory::take_steady_start() {
  const SteadyStart* from = steady_start_in;
  if (from == nullptr || from->binding == nullptr) return false;
  if (from->depth > depth || from->guess_share > guess_share) return false;
  const auto theirs = std::span(from->binding->theta_of_column).first(from->binding->dynamic);
  for (Index c = 0; c < used_columns; ++c) {
    const auto found =
        c == 0 ? theirs.begin() : std::ranges::find(theirs, binding_->theta_of_column[c - 1]);
    const Index source = c == 0 ? 0 : 1 + (found - theirs.begin());
    const bool has_source = c == 0 || found != theirs.end();
    for (Index i = 0; i < states; ++i) {
      z[i * columns + c] = has_source ? from->z[i * from->columns + source] : 0;
    }
  }
  peak = from->peak;
  state_depth = from->state_depth;
  guess_ = from->guess;
  round_off_ = from->round_off;
  for (Index e = 0; e < std::ssize(triggers_); ++e) triggers_[e].held = from->held[e];
  return true;
}

double Trajectory::steady_tolerance(Index i, Index c) const {
  return kSteadyTolerance * rtol * (std::abs(z[i * columns + c]) + scale(i) * atol_factor[c]);
}

// Newton's step to the steady state is within the tolerance, however slow the approach. Conserved
// totals make the Jacobian singular, so it is an implicit Euler step, in each state as long as its
// round-off allows (pseudo-transient continuation, with local time steps). Leaves dz/dt in
// rhs_after_.
bool Trajectory::is_at_rest(double now) {
  if (!rhs(now, z.data(), rhs_after_.data()) && !rhs_at_edge(now, z.data(), rhs_after_.data())) {
    return false;
  }
  const Function& f = system_->rhs;
  linearise(now, z.data());
  find_gross_rates(now, z.data());
  Vector units(states);
  for (Index i = 0; i < states; ++i) {
    for_each_partial(i, [&](Index k, double partial) {
      gross_[i] += std::abs(partial) * (std::abs(z[k * columns]) + scale(k));
    });
    units[i] = steady_tolerance(i, 0);
    const double step = units[i] / (kNetRateMargin * kEpsilon * gross_[i]);
    const double gamma = std::min(step, kLongestTime);
    for (Index c = 0; c < columns; ++c) {
      rhs_before_[i * columns + c] = gamma * rhs_after_[i * columns + c];
    }
    for (Index e = f.row_start[i]; e < f.row_start[i + 1]; ++e) {
      double& partial = jacobian_[states + e];
      if (std::abs(partial) < kSteepest) partial *= gamma;
    }
  }
  if (!newton_.factorise(f, jacobian_.data(), 1, units.data())) return false;
  newton_.solve(rhs_before_.data(), scratch_.data(), columns);
  return all_components([this](Index i, Index c) {
    return std::abs(scratch_[i * columns + c]) <= steady_tolerance(i, c);
  });
}

// Also sets the next horizon. Its factor is irrational, so that no period fits them all.
bool Trajectory::has_settled() {
  const bool unchanged = !at_last_horizon_.empty() && all_components([this](Index i, Index c) {
    const Index at = i * columns + c;
    return std::abs(z[at] - at_last_horizon_[at]) <= steady_tolerance(i, c);
  });
  at_last_horizon_ = z;
  horizon_ *= std::numbers::e;
  if (horizon_ > kLongestTime) fail(Status::no_steady_state, time, z.data(), columns);
  if (!unchanged) fading_horizons_ = 0;
  if (!unchanged || finished() || next_event() < kInfinity) return false;

  if (!is_at_rest(time)) {
    double drift = 0;
    all_components([&](Index i, Index c) {
      drift =
          std::max(drift, std::abs(rhs_after_[i * columns + c]) * time / steady_tolerance(i, c));
      return true;
    });
    fading_horizons_ = drift < std::exchange(last_drift_, drift) ? fading_horizons_ + 1 : 0;
    if (fading_horizons_ < kFadingHorizons) return false;
  }
  const Buffer present = rhs_after_;
  const auto is_no_faster = [&](Index i, Index c) {
    return std::abs(rhs_after_[i * columns + c]) <= std::abs(present[i * columns + c]);
  };
  for (const double later : find_breakpoints(kLongestTime)) {
    if (is_at_rest(later) || all_components(is_no_faster)) continue;
    horizon_ = std::max(horizon_, later);
    return false;
  }
  return true;
}

}  // namespace pyident
