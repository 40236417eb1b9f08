// The switches of a trajectory. Between two crossings each keeps its side, so that the integrator
// sees a smooth right-hand side.
#include <algorithm>
#include <cmath>

#include "integrate/trajectory.hpp"

namespace pyident {
namespace {

// A step is searched in this many parts, to see a root that crosses zero and comes back.
constexpr int kPartsOfStep = 4;
constexpr Index kMaxCrossings = 20000;  // a chosen budget, well below the default max_steps

}  // namespace

void Trajectory::read_roots(bool from_the_left) {
  const Function& roots = system_->roots;
  wanted_side_.resize(roots.size);
  switch_time_.assign(roots.size, kInfinity);
  const double now = clock(time);
  roots.value(&now, z.data(), columns, nullptr, slots.data(), derivative_.data());
  for (Index k = 0; k < roots.size; ++k) wanted_side_[k] = derivative_[k] > 0 ? 1 : 0;
  if (!clock_runs()) return;

  // Read at time 0, the root t - a gives the crossing a without round-off.
  const double zero = 0;
  roots.derivative(&zero, z.data(), columns, nullptr, slots.data(), derivative_.data());
  for (Index k = 0; k < roots.size; ++k) {
    const double rate = derivative_[roots.time_at() + k];
    if (!system_->timed[k] || rate == 0) continue;
    switch_time_[k] = -derivative_[k] / rate;
    const bool passed = from_the_left ? time > switch_time_[k] : time >= switch_time_[k];
    wanted_side_[k] = passed == (rate > 0) ? 1 : 0;
  }
}

// Inner switches come first, and an outer one is read again after each change.
void Trajectory::choose_sides(bool from_the_left) {
  const Index switches = system_->roots.size;
  crossing_.resize(switches);
  for (Index k = 0; k < switches; ++k) {
    if (k == 0) read_roots(from_the_left);
    if (crossing_[k] || side(k) == wanted_side_[k]) continue;
    side(k) = wanted_side_[k];
    read_roots(from_the_left);
  }
}

void Trajectory::cross_switches() {
  const Index switches = system_->roots.size;
  if (switches == 0) return;
  read_roots(false);
  for (Index k = 0; k < switches; ++k) crossing_[k] = side(k) != wanted_side_[k];
  for (Index k = 0; k < switches; ++k) {
    if (!crossing_[k]) continue;
    crossing_[k] = false;
    if (side(k) != wanted_side_[k]) cross(k);
  }
  if (++crossings_ > kMaxCrossings + end_action_) {
    fail(Status::endless_switching, time, z.data(), columns);
  }
}

// With g the root, the crossing is delayed by τ' = -(g_x·S + g_θ) / (g_t + g_x·f⁻) for each unit of
// θ, so S⁺ = d(reset)/dθ along the moving crossing - f⁺·τ'. Without a reset, S⁺ = S + (f⁻ - f⁺)·τ'.
void Trajectory::cross(Index k) {
  const Function& roots = system_->roots;
  const double now = clock(time);
  const double ticks = clock_runs() ? 1 : 0;
  bool moves = false;
  if (columns > 1) {
    rhs(time, z.data(), rhs_before_.data());
    apply(roots, now, z.data(), scratch_.data());
    double rate = ticks * derivative_[roots.time_at() + k];
    for (Index e = roots.row_start[k]; e < roots.row_start[k + 1]; ++e) {
      rate += derivative_[roots.size + e] * rhs_before_[roots.state[e] * columns];
    }
    delay_.assign(columns, 0);
    for (Index c = 1; c < used_columns && rate != 0 && std::isfinite(rate); ++c) {
      delay_[c] = -scratch_[k * columns + c] / rate;
      moves |= delay_[c] != 0;
    }
  }
  const auto shift = [&](const double* rates, Index stride, double sign) {
    for (Index i = 0; i < states && moves; ++i) {
      for (Index c = 1; c < used_columns; ++c) {
        z[i * columns + c] += sign * rates[i * stride] * delay_[c];
      }
    }
  };

  shift(rhs_before_.data(), columns, 1);
  if (!system_->resets.empty()) {
    const Function& reset = system_->resets[k];
    apply(reset, now, z.data(), scratch_.data());
    std::copy_n(scratch_.begin(), states * columns, z.begin());
    shift(derivative_.data() + reset.time_at(), 1, ticks);
  }
  side(k) = 1 - side(k);
  crossing_[k] = true;
  choose_sides(false);
  crossing_[k] = false;
  if (moves && !rhs(time, z.data(), rhs_after_.data())) {
    rhs_at_edge(time, z.data(), rhs_after_.data());
  }
  shift(rhs_after_.data(), columns, -1);
}

double Trajectory::next_timed_switch() const {
  double next = kInfinity;
  for (Index k = 0; k < system_->roots.size; ++k) {
    if (switch_time_[k] > time) next = std::min(next, switch_time_[k]);
  }
  return next;
}

bool Trajectory::on_wrong_side(double now, const double* at, Index stride) {
  const double seen = clock(now);
  system_->roots.value(&seen, at, stride, nullptr, slots.data(), derivative_.data());
  for (Index k = 0; k < system_->roots.size; ++k) {
    if (!system_->timed[k] && (derivative_[k] > 0) != (side(k) != 0)) return true;
  }
  return false;
}

// Bisection, because it ends on the far side of the crossing, and for any number of roots.
double Trajectory::first_crossing(double from, double to, const Interpolant& interpolate) {
  const auto crossed = [&](double now) {
    interpolate(now, scratch_.data());
    return on_wrong_side(now, scratch_.data(), columns);
  };
  double before = from;
  for (int part = 1; part <= kPartsOfStep; ++part) {
    double after = part == kPartsOfStep ? to : from + (to - from) * part / kPartsOfStep;
    if (!crossed(after)) {
      before = after;
      continue;
    }
    const double resolution = std::max(4 * kEpsilon * to, 1e-4 * rtol * (to - from));
    while (after - before > resolution) {
      const double middle = (before + after) / 2;
      (crossed(middle) ? after : before) = middle;
    }
    return after;
  }
  return kInfinity;
}

}  // namespace pyident
