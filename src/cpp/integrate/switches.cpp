// The switches of a trajectory. Between two crossings each keeps its side, so that the integrator
// sees a smooth right-hand side.
#include <algorithm>
#include <cmath>

#include "integrate/trajectory.hpp"

namespace pyident {
namespace {

// A step is searched in this many parts, to see a root that crosses zero and comes back.
constexpr int kPartsOfStep = 4;
// A root that would be back at 0 within this share of the time so far has not left it: a crossing
// is found to a few ε, and a bounce may come back ten thousand times more slowly.
constexpr double kAtOnce = 1e-11;

}  // namespace

double Trajectory::side_of(Index k, double root) const {
  if (system_->floors[k]) return std::isfinite(root) ? std::floor(root) : 0;
  return root > 0 ? 1 : 0;
}

void Trajectory::read_roots() {
  const Function& roots = system_->roots;
  wanted_side_.resize(roots.size);
  switch_time_.assign(roots.size, kInfinity);
  const double now = clock(time);
  roots.value(&now, z.data(), columns, nullptr, slots.data(), derivative_.data());
  for (Index k = 0; k < roots.size; ++k) {
    wanted_side_[k] = turned_at_[k] == time ? side(k) : side_of(k, derivative_[k]);
  }
  if (!clock_runs()) return;

  // Read at time 0, the root t - a gives the crossing a without round-off.
  const double zero = 0;
  roots.derivative(&zero, z.data(), columns, nullptr, slots.data(), derivative_.data());
  for (Index k = 0; k < roots.size; ++k) {
    const double rate = derivative_[roots.time_at() + k];
    if (system_->timed[k] && rate != 0) read_timed_root(k, derivative_[k], rate);
  }
}

void Trajectory::read_timed_root(Index k, double root_at_zero, double rate) {
  const auto time_of = [&](double level) { return on_sample((level - root_at_zero) / rate); };
  // On its level, a comparison is still on the lower side, and a floor already on the upper.
  const bool flips_at = (rate > 0) == system_->floors[k];
  const bool is_late = moment_ == Moment::after || (moment_ == Moment::at && flips_at);
  const auto passed = [&](double when) { return is_late ? time >= when : time > when; };

  const double level = system_->floors[k] ? std::round(root_at_zero + rate * time) : 0;
  switch_time_[k] = time_of(level);
  const bool has_passed = passed(switch_time_[k]);
  wanted_side_[k] = has_passed == (rate > 0) ? 1 : 0;
  if (!system_->floors[k] || !std::isfinite(level)) return;
  wanted_side_[k] += level - 1;
  if (has_passed) switch_time_[k] = time_of(level + std::copysign(1.0, rate));
}

// Inner switches come first, and an outer one is read again after each change.
void Trajectory::choose_sides() {
  const Index switches = system_->roots.size;
  crossing_.resize(switches);
  for (Index k = 0; k < switches; ++k) {
    if (k == 0) read_roots();
    if (crossing_[k] || side(k) == wanted_side_[k]) continue;
    side(k) = wanted_side_[k];
    read_roots();
  }
}

void Trajectory::cross_switches() {
  const Index switches = system_->roots.size;
  if (switches == 0) return;
  read_roots();
  bool any = false;
  for (Index k = 0; k < switches; ++k) any |= crossing_[k] = side(k) != wanted_side_[k];
  for (Index k = 0; k < switches; ++k) {
    if (!crossing_[k]) continue;
    crossing_[k] = false;
    if (side(k) != wanted_side_[k]) cross(k);
  }
  if (any && ++crossings_ > most_jumps()) {
    fail(Status::endless_switching, time, z.data(), columns);
  }
}

// Every jump is made in the same way. Where its time moves by τ' for each unit of θ, the states
// at that moving time have the derivative S + f⁻·τ'. The chain rule takes that through the jump,
// and less f⁺·τ' it is S again. This adds sign · f · τ', and returns whether the time moves at all.
bool Trajectory::follow_shift(double sign) {
  if (std::ranges::all_of(shift_, [](double each) { return each == 0; })) return false;
  if (!rhs(time, z.data(), rhs_after_.data())) rhs_at_edge(time, z.data(), rhs_after_.data());
  for (Index i = 0; i < states; ++i) {
    if (tape != nullptr) tape->add(i, std::lround(shift_[0]), sign * rhs_after_[i]);
    for (Index c = 1; c < used_columns; ++c) {
      z[i * columns + c] += sign * rhs_after_[i * columns] * shift_[c];
    }
  }
  return true;
}

// g_t + g_x·f. It leaves the roots and their derivative in derivative_.
double Trajectory::rate_of_root(Index k) {
  const Function& roots = system_->roots;
  const double now = clock(time);
  if (!rhs(time, z.data(), rhs_after_.data())) rhs_at_edge(time, z.data(), rhs_after_.data());
  roots.derivative(&now, z.data(), columns, nullptr, slots.data(), derivative_.data());
  double rate = clock_runs() ? derivative_[roots.time_at() + k] : 0;
  for (Index e = roots.row_start[k]; e < roots.row_start[k + 1]; ++e) {
    rate += derivative_[roots.size + e] * rhs_after_[roots.state[e] * columns];
  }
  return rate;
}

// With g the root, τ' = -(g_x·S + g_θ) / (g_t + g_x·f⁻).
void Trajectory::cross(Index k) {
  const double now = clock(time);
  const double ticks = clock_runs() ? 1 : 0;
  const double wanted = wanted_side_[k];
  shift_.assign(columns, 0);
  if (columns > 1) {
    const double rate = rate_of_root(k);
    apply(system_->roots, now, z.data(), scratch_.data());
    for (Index c = 1; c < used_columns && rate != 0 && std::isfinite(rate); ++c) {
      shift_[c] = -scratch_[k * columns + c] / rate;
    }
  } else if (tape != nullptr) {
    if (const double rate = rate_of_root(k); rate != 0 && std::isfinite(rate)) {
      const Index taped = tape->chain(system_->roots, derivative_.data(), k, k + 1, -1 / rate);
      shift_[0] = static_cast<double>(taped);
    }
  }

  const bool moves = follow_shift(1);
  if (!system_->resets.empty()) {
    const Function& reset = system_->resets[k];
    apply(reset, now, z.data(), scratch_.data());
    std::copy_n(scratch_.begin(), states * columns, z.begin());
    for (Index i = 0; i < states && moves; ++i) {
      for (Index c = 1; c < used_columns; ++c) {
        z[i * columns + c] += ticks * derivative_[reset.time_at() + i] * shift_[c];
      }
    }
  }
  side(k) = wanted;
  crossing_[k] = true;
  choose_sides();
  crossing_[k] = false;
  read_triggers();
  follow_shift(-1);
}

// An event may send a root straight back, as a bounce does. Its return is taken now, since the next
// step might pass over the whole bounce, and would then see no crossing at all.
void Trajectory::turn_back_roots() {
  const Function& roots = system_->roots;
  for (Index k = 0; k < roots.size && !finished(); ++k) {
    if (system_->timed[k] || system_->floors[k]) continue;
    const double rate = rate_of_root(k);
    const bool heads_back = side(k) != 0 ? rate < 0 : rate > 0;
    const double near =
        std::max(kAtOnce * time * std::abs(rate), time == crossed_at_ ? overshoot_[k] : 0);
    if (!heads_back || std::abs(derivative_[k]) > near) continue;
    turned_at_[k] = time;
    wanted_side_[k] = 1 - side(k);
    cross(k);
    run_events();
  }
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
    if (!system_->timed[k] && side_of(k, derivative_[k]) != side(k)) return true;
  }
  return false;
}

// Bisection, because it ends on the far side of the crossing, and for any number of roots.
double Trajectory::first_crossing(double from, double to, const Interpolant& interpolate) {
  const auto crossed = [&](double now) {
    interpolate(now, scratch_.data());
    return on_wrong_side(now, scratch_.data(), columns);
  };
  const bool has_events = !system_->events.empty();
  const double resolution = std::max(4 * kEpsilon * to, has_events ? 0 : 1e-4 * rtol * (to - from));
  const auto bisect = [&](double before, double after) {
    while (after - before >
           (has_events ? 4 * kEpsilon * std::max(after, resolution) : resolution)) {
      const double middle = (before + after) / 2;
      (crossed(middle) ? after : before) = middle;
    }
    return after;
  };
  double before = from;
  const double part_length = (to - from) / kPartsOfStep;
  for (int part = 1; part <= kPartsOfStep; ++part) {
    const double after = part == kPartsOfStep ? to : from + part_length * part;
    if (crossed(after)) {
      crossed_at_ = bisect(before, after);
      crossed(crossed_at_);
      overshoot_.resize(system_->roots.size);
      for (Index k = 0; k < system_->roots.size; ++k)
        overshoot_[k] = side_of(k, derivative_[k]) == side(k) ? 0 : std::abs(derivative_[k]);
      return crossed_at_;
    }
    before = after;
  }
  return kInfinity;
}

}  // namespace pyident
