// The scales of the states, which set their absolute tolerances. All come from the model, so that
// units change nothing.
//
// Following every decay to its end would take thousands of steps, so a state is first resolved only
// down to a share of its peak. Below that it is *unresolved*, and is watched. If it can grow again,
// or matters to another state, a switch or an output, `depth` is lowered, and the run
// starts again if need be.
#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "integrate/trajectory.hpp"

namespace pyident {
namespace {

// Each is about four times as many decades below kResolvedShare as the last, so that the runs which
// are thrown away cost about a third of the one that is kept.
constexpr std::array kDepths = {1e-9, kDeep, 1e-200};
// A state is small beside a change of which it is less than this share. A choice.
constexpr double kSmallShare = 1e-2;
// The error estimate of a step sums about so many rounded rates.
constexpr double kRoundings = 10;
// A review costs about as much as a step, so this keeps its share near 2%.
constexpr Index kStepsBetweenReviews = 64;

}  // namespace

bool Trajectory::deepen() {
  const auto* deeper = std::ranges::find_if(kDepths, [this](double d) { return d < depth / 10; });
  if (deeper == kDepths.end()) return false;
  depth = *deeper;
  guess_share *= kUnresolvedShare;
  return true;
}

double Trajectory::scale(Index i) const {
  if (!automatic_atol) return least_scale[i];
  const double own = std::min(peak[i], std::abs(z[i * columns]) / kSensitivityShare);
  return std::max({own, state_depth[i] * peak[i], least_scale[i]});
}

void Trajectory::linearise(double now, const double* at) {
  const double seen = clock(now);
  system_->rhs.derivative(&seen, at, columns, nullptr, slots.data(), jacobian_.data());
  for (Index i = 0; i < states; ++i) {
    diagonal_[i] = diagonal_entry_[i] < 0 ? 0 : jacobian_[diagonal_entry_[i]];
  }
}

void Trajectory::find_gross_rates(double now, const double* at) {
  const double seen = clock(now);
  system_->gross_rates(&seen, at, columns, nullptr, slots.data(), gross_.data());
}

// How long a push on state i lasts, up to `longest`. Needs linearise().
double Trajectory::relaxation_time(Index i, double longest) const {
  const double rate = std::abs(diagonal_[i]);
  return rate * longest > 1 && rate < kSteepest ? 1 / rate : longest;
}

void Trajectory::plan_scales() {
  for (Index i = 0; i < states; ++i) peak[i] = std::max(peak[i], std::abs(z[i * columns]));
  next_review = automatic_atol ? steps + kStepsBetweenReviews : max_steps;
  if (!automatic_atol) return;
  double span = std::min(stop, next_sample()) - time;
  bool any_zero = false;
  for (Index i = 0; i < states; ++i) {
    const double value = std::abs(z[i * columns]);
    const double rate = std::abs(rhs_after_[i * columns]);
    any_zero |= peak[i] == 0;
    if (value > kSmallShare * peak[i] && rate * span > peak[i]) span = peak[i] / rate;
  }
  std::ranges::fill(round_off_, 0);
  if (any_zero || !breakpoints_.empty()) {
    guess_scales(span);
    find_round_off(time, probe_.data(), span);
  }
  find_round_off(time, z.data(), span);
}

// A state at 0 has no scale yet. Picard's iteration, from `probe_` = z, shows how far the others
// and the forcing would move it within `span`, one link of a chain in each round.
void Trajectory::guess_scales(double span) {
  probe_ = z;
  Buffer& change = rhs_before_;
  const auto look = [&](double now, double duration) {
    linearise(now, probe_.data());
    if (columns > 1) {
      chain(system_->rhs, jacobian_.data(), probe_.data(), columns,
            binding_->column_of_parameter.data(), scratch_.data());
    }
    const double* rates = columns > 1 ? scratch_.data() : jacobian_.data();
    for (Index i = 0; i < states; ++i) {
      const double lasts = relaxation_time(i, duration);
      for (Index at = i * columns; at < i * columns + used_columns; ++at) {
        const double moved = rates[at] * lasts;
        if (std::isfinite(moved) && std::abs(moved) > std::abs(change[at])) change[at] = moved;
      }
    }
  };
  for (bool spreads = true; spreads;) {
    std::ranges::fill(change, 0);
    look(time + span, span);
    if (probe_ == z) look(time, span);
    for (Index k = 0, count = std::ssize(breakpoints_); k < count; ++k) {
      const double at = breakpoints_[k];
      look(at, std::min(at - (k == 0 ? time : breakpoints_[k - 1]),
                        (k + 1 == count ? stop : breakpoints_[k + 1]) - at));
    }
    spreads = false;
    for (Index i = 0; i < states; ++i) {
      const bool was_still = probe_[i * columns] == z[i * columns];
      for (Index at = i * columns; at < i * columns + used_columns; ++at) {
        if (probe_[at] != z[at]) continue;
        // One that is not small moves by a tenth at most, to stay in the model's domain.
        const double size = std::abs(z[at]);
        const bool small = size <= kSmallShare * std::abs(change[at]);
        probe_[at] += small ? change[at] : std::clamp(change[at], -size / 10, size / 10);
        spreads |= probe_[at] != z[at] && was_still;
      }
    }
    // Once every state has moved there is nothing more to learn.
    spreads &= !all_components([this](Index i, Index /*c*/) { return probe_[i * columns] != 0; });
  }
  for (Index i = 0; i < states; ++i) {
    double size = std::abs(probe_[i * columns]);
    // A state that stays at 0 can still have sensitivities, as to an amplitude of 0.
    for (Index c = 1; c < used_columns && probe_[i * columns] == 0 && peak[i] == 0; ++c) {
      size = std::max(size, std::abs(probe_[i * columns + c]) * kSensitivityShare / atol_factor[c]);
    }
    guess_[i] = std::max(guess_[i], guess_share * size);
  }
}

// A state whose rate is a small difference of large terms cannot be resolved below their round-off,
// nor can the states that it feeds. Raises round_off_, and sets least_scale.
void Trajectory::find_round_off(double now, const double* at, double span) {
  linearise(now, at);
  find_gross_rates(now, at);
  for (bool spreads = true; spreads;) {
    spreads = false;
    for (Index i = 0; i < states; ++i) {
      if (round_off_[i] > 0) continue;
      double gross = gross_[i];
      double inherited = 0;
      for_each_partial(i, [&](Index k, double partial) {
        gross += std::abs(partial * at[k * columns]);
        inherited += std::abs(partial) * round_off_[k];
      });
      const double lasts = relaxation_time(i, span);
      const double least =
          lasts * (inherited + kRoundings * kEpsilon * gross / (rtol * kResolvedShare));
      const double size = std::abs(at[i * columns]) + std::abs(jacobian_[i]) * lasts;
      if (!(least > size && least < kInfinity)) continue;
      round_off_[i] = least;
      spreads = true;
    }
  }
  for (Index i = 0; i < states; ++i) set_least_scale(i);
}

// A guess serves until the state has reached it.
void Trajectory::set_least_scale(Index i) {
  if (peak[i] >= guess_[i]) guess_[i] = 0;
  least_scale[i] = std::max({guess_[i], round_off_[i], kLeastScale});
}

bool Trajectory::review(double from, double now) {
  if (steps >= next_review && automatic_atol) {
    next_review = steps + kStepsBetweenReviews;
    std::ranges::fill(round_off_, 0);
    find_round_off(now, z.data(), now - time);
  }
  if (find_unresolved(from, now) && unresolved_matter(now) && refine()) {
    rewind();
    return true;
  }
  if (phase_ == Phase::running) note_unresolved_samples(from, now);
  if (!system_->may_run_empty || !empty_states(now)) return false;
  if (tape != nullptr) tape->usable = false;
  arrive(now);
  return true;
}

// Tightens the tolerances of the unresolved states for another run, if it can.
bool Trajectory::refine() {
  if (!std::ranges::all_of(unresolved_, [this](Index i) { return guess_[i] > 0; })) return deepen();
  guess_share *= kUnresolvedShare;
  return true;
}

bool Trajectory::find_unresolved(double from, double now) {
  unresolved_.clear();
  for (Index i = 0; i < states && automatic_atol; ++i) {
    set_least_scale(i);
    const double size = scale(i);
    if (peak[i] == 0 || std::abs(z[i * columns]) >= kUnresolvedShare * size) continue;
    if (size <= round_off_[i]) continue;
    auto& [since, until] = unresolved_span_[i];
    if (until != from) since = from;
    until = now;
    unresolved_.push_back(i);
  }
  return !unresolved_.empty();
}

void Trajectory::note_unresolved_samples(double from, double to) {
  if (unresolved_.empty()) return;
  const double* end = times_ + rows_;
  for (const double* at = std::lower_bound(times_, end, from); at != end && *at <= to; ++at) {
    sample_errors.resize(round_up(rows_, kLanes) * states);
    const Index row = at - times_;
    for (const Index i : unresolved_) {
      sample_errors[(row - row % kLanes) * states + i * kLanes + row % kLanes] =
          kUnresolvedShare * scale(i);
    }
  }
}

// An unresolved state's error, over 100 · rtol, is kUnresolvedShare of its scale.
bool Trajectory::unresolved_matter(double now) {
  linearise(now, z.data());
  const Index n = std::ssize(unresolved_);
  place_.assign(states, -1);
  for (Index k = 0; k < n; ++k) place_[unresolved_[k]] = k;
  const auto duration = [&](Index i) { return now - unresolved_span_[i].first; };

  // Can they have grown by a factor e since they became unresolved? For amounts, whose Jacobian has
  // no negative entry off the diagonal, they cannot just if 1/duration - J has positive pivots.
  block_.assign(n * n, 0);
  for (const Index i : unresolved_) {
    double* row = &block_[place_[i] * n];
    for_each_partial(i, [&](Index k, double partial) {
      if (place_[k] >= 0) row[place_[k]] = -partial;
    });
    row[place_[i]] += 1 / duration(i);
    if (row[place_[i]] < 0) return true;
  }
  for (Index k = 0; k < n; ++k) {
    if (block_[k * (n + 1)] < 0) return true;
    for (Index i = k + 1; i < n; ++i) {
      if (block_[i * n + k] == 0) continue;
      const double multiplier = block_[i * n + k] / block_[k * (n + 1)];
      for (Index j = k + 1; j < n; ++j) block_[i * n + j] -= multiplier * block_[k * n + j];
    }
  }
  return disturbs_others(now) || (watches_states_ && has_unresolved_threshold(now));
}

// Whether the error of an unresolved state moves a resolved one by more than is allowed. If it has
// only just fallen so low, nothing is lost yet, and it is followed for one more decade. And if it
// has yet to rise, and so has the other, the other's rise was guessed too low. Lowering all guesses
// would not mend that, so the other takes on the error, and is watched in its turn.
bool Trajectory::disturbs_others(double now) {
  bool disturbs = false;
  for (Index i = 0; i < states; ++i) {
    if (place_[i] >= 0) continue;
    const double allowed =
        std::abs(z[i * columns]) + kResolvedShare * std::max(peak[i], least_scale[i]);
    for_each_partial(i, [&](Index k, double partial) {
      if (place_[k] < 0) return;
      const double error = kUnresolvedShare * scale(k);
      const double lasts = relaxation_time(k, relaxation_time(i, now - unresolved_span_[k].first));
      const double moved = std::abs(partial) * error * lasts;
      if (moved <= allowed) return;
      if (guess_[k] > 0 && moved > peak[i] && moved < kSteepest) {
        guess_[i] = std::max(guess_[i], moved / kUnresolvedShare);
        return set_least_scale(i);
      }
      const bool is_just_below = guess_[k] == 0 && std::abs(z[k * columns]) > error / 10;
      if (is_just_below) state_depth[k] /= 10;
      disturbs |= !is_just_below;
    });
  }
  return disturbs;
}

// A switch at a level, other than 0, that lies within the unresolved range.
bool Trajectory::has_unresolved_threshold(double now) {
  const Function& roots = system_->roots;
  const double seen = clock(now);
  roots.derivative(&seen, z.data(), columns, nullptr, slots.data(), derivative_.data());
  for (Index k = 0; k < roots.size; ++k) {
    double level = derivative_[k];
    double range = 0;
    for (Index e = roots.row_start[k]; e < roots.row_start[k + 1]; ++e) {
      const Index i = roots.state[e];
      if (place_[i] < 0) continue;
      level -= derivative_[roots.size + e] * z[i * columns];
      range += std::abs(derivative_[roots.size + e]) * kUnresolvedShare * scale(i);
    }
    const bool is_zero = std::abs(level) <= kRoundings * kEpsilon * std::abs(derivative_[k]);
    if (!is_zero && std::abs(level) < range) return true;
  }
  return false;
}

// With dx/dt = -xᵖ and p < 1, x reaches 0 in finite time, where ∂f/∂x is infinite and no step can
// follow it. So its last part is taken as an event: the state and its sensitivities become 0, and
// each other state gets its share of them, as at a switch.
bool Trajectory::empty_states(double now) {
  bool emptied = false;
  linearise(now, z.data());
  for (Index i = 0; i < states; ++i) {
    const double value = z[i * columns];
    const bool is_due = value > 0 && value <= -jacobian_[i] * kRoundings * rtol * now;
    if (std::abs(value) >= kUnresolvedShare * peak[i] || !(is_due || value < 0)) continue;
    probe_ = z;
    probe_[i * columns] = 0;
    linearise(now, probe_.data());
    if (jacobian_[i] == 0 && diagonal_[i] <= -kSteepest) {
      std::copy_n(jacobian_.begin(), states, scratch_.begin());
      probe_[i * columns] = std::abs(value);
      linearise(now, probe_.data());
      for (Index j = 0; j < states; ++j) {
        const double share = (scratch_[j] - jacobian_[j]) / jacobian_[i];
        for (Index c = 0; c < columns && j != i && std::isfinite(share); ++c) {
          z[j * columns + c] += share * z[i * columns + c];
        }
      }
      std::fill_n(&z[i * columns], columns, 0.0);
      // One that was due is now exact. One that fell below 0 by its error stays unresolved.
      if (is_due) guess_[i] = guess_share * std::exchange(peak[i], 0);
      emptied = true;
    }
    linearise(now, z.data());
  }
  return emptied;
}

}  // namespace pyident
