#include "integrate/thin_layers.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

namespace pyident {
namespace {

// The probe stays this share of the marker's change short of its zero. There x/(1 - exp(-x)) still
// has its digits, and a pole is seen down to a tenth of that width.
constexpr double kShort = 1e-11;
// Its neighbours are this share of the step away, and a rate stands out from theirs by this share
// of its size. The least of a parabola then does not, and a bell of a fifth of the step does.
constexpr double kAside = 1.0 / 16;
constexpr double kStandsOut = 0.1;
// Of a marker's speed at the end of the step: far below what a smooth course loses within one step.
constexpr double kStandsStill = 1e-6;
constexpr int kMostIterations = 50;

}  // namespace

double ThinLayers::first(const Stepper& s, Index l) {
  const Trajectory& trajectory = *s.trajectory[l];
  const System& system = *trajectory.problem().system;
  for (Vector* each : {&at_start_, &at_end_, &markers_}) each->resize(system.marker_count);
  const auto read = [&](double time, const Buffer& z, Vector& out) {
    const double clock = trajectory.clock(time);
    system.markers(&clock, &z[l], s.columns * s.width, nullptr, trajectory.slots.data(),
                   out.data());
  };
  read(s.start[l], s.z, at_start_);
  read(s.end[l], s.next, at_end_);
  double earliest = kInfinity;
  for (Index k = 0; k < system.marker_count; ++k) {
    if (!(std::min(at_start_[k], at_end_[k]) < 0 && std::max(at_start_[k], at_end_[k]) > 0))
      continue;
    const double share = share_before_zero(s, l, k);
    if (share < earliest && (is_layer(s, l, share) || is_barred(s, l, k, share))) earliest = share;
  }
  return earliest == kInfinity ? kInfinity : std::lerp(s.start[l], s.end[l], earliest);
}

void ThinLayers::move_to(const Stepper& s, Index l, double share) {
  clock_ = s.trajectory[l]->clock(std::lerp(s.start[l], s.end[l], share));
  states_.resize(s.states);
  for (Index i = 0; i < s.states; ++i)
    states_[i] = std::lerp(s.z[s.at(i, 0, l)], s.next[s.at(i, 0, l)], share);
}

// The secant ends at once for a linear marker, as most are. Others are bisected.
double ThinLayers::share_before_zero(const Stepper& s, Index l, Index marker) {
  const double change = at_start_[marker] - at_end_[marker];
  double low = 0;
  double high = 1;
  double share = std::max(at_start_[marker] / change - kShort, 0.0);
  for (int iteration = 0; iteration < kMostIterations; ++iteration) {
    move_to(s, l, share);
    const double miss = read_marker(s, l, marker) / change - kShort;
    if (!(std::abs(miss) > kShort / 2)) return share;
    (miss > 0 ? low : high) = share;
    share = std::midpoint(low, high);
  }
  return low;
}

void ThinLayers::read_rates(const Stepper& s, Index l, Vector& rates) {
  const Trajectory& trajectory = *s.trajectory[l];
  rates.resize(s.states);
  trajectory.problem().system->rhs.value(&clock_, states_.data(), 1, nullptr,
                                         trajectory.slots.data(), rates.data());
}

double ThinLayers::read_marker(const Stepper& s, Index l, Index marker) {
  const Trajectory& trajectory = *s.trajectory[l];
  trajectory.problem().system->markers(&clock_, states_.data(), 1, nullptr, trajectory.slots.data(),
                                       markers_.data());
  return markers_[marker];
}

// No solution crosses a zero at which the marker stands still. A step's error may, and that matters
// if the marker moves on from the other side, as with dS/dt = -S²/(K² + S²).
bool ThinLayers::is_barred(const Stepper& s, Index l, Index marker, double share) {
  const Trajectory& trajectory = *s.trajectory[l];
  const auto drift = [&] {
    Vector& rates = rates_[0];
    read_rates(s, l, rates);
    const double before = read_marker(s, l, marker);
    for (Index i = 0; i < s.states; ++i) states_[i] += (s.end[l] - s.start[l]) * rates[i];
    return (read_marker(s, l, marker) - before) / (at_end_[marker] - at_start_[marker]);
  };
  move_to(s, l, 1);
  const double still = kStandsStill * drift();
  move_to(s, l, share);
  if (!(std::abs(drift()) < still)) return false;
  // It may only have been at rest. So all that it does not depend on goes to the end of the step.
  move_to(s, l, share);
  clock_ = trajectory.clock(s.end[l]);
  const double level = read_marker(s, l, marker);
  for (Index i = 0; i < s.states; ++i) {
    const double at_zero = std::exchange(states_[i], s.next[s.at(i, 0, l)]);
    if (read_marker(s, l, marker) != level) states_[i] = at_zero;
  }
  return std::abs(drift()) < still;
}

bool ThinLayers::is_layer(const Stepper& s, Index l, double share) {
  Trajectory& trajectory = *s.trajectory[l];
  auto& [before, after, at] = rates_;
  for (const auto& [aside, rates] : {std::pair{-kAside, &before}, {kAside, &after}, {0.0, &at}}) {
    move_to(s, l, share + aside);
    read_rates(s, l, *rates);
  }
  const double step = s.end[l] - s.start[l];
  for (Index i = 0; i < s.states; ++i) {
    const double from = s.z[s.at(i, 0, l)];
    const double size = std::max(
        {std::abs(before[i]), std::abs(after[i]), std::abs(s.next[s.at(i, 0, l)] - from) / step});
    const double beyond =
        std::max(at[i] - std::max(before[i], after[i]), std::min(before[i], after[i]) - at[i]);
    const double allowed =
        s.rtol[l] * (std::abs(from) + s.scale[i * s.width + l] * s.atol_factor[l]);
    if (beyond > kStandsOut * size && beyond * step > allowed) return true;
  }
  return trajectory.watches_states() && trajectory.on_wrong_side(clock_, states_.data(), 1) &&
         !trajectory.on_wrong_side(s.end[l], &s.next[l], s.columns * s.width);
}

}  // namespace pyident
