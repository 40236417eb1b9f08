#include "integrate/dop853.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "numerics/matrix.hpp"

namespace pyident {
namespace {

constexpr double kSafety = 0.85;
constexpr double kMaxGrowth = 6;
constexpr double kMaxShrink = 0.2;

// The method is stable up to step · |eigenvalue| = 6.1. On a stiff problem a tight tolerance
// holds the step somewhat below that.
constexpr double kStiffStep = 2;
constexpr Index kStiffStepsInARow = 6;
// CVODES needs about as long for a whole run as this many explicit steps take.
constexpr double kStepsWorthSwitching = 250;

}  // namespace

void Dop853::run(std::span<Trajectory* const> trajectories, bool give_up_if_stiff,
                 const Heartbeat& heartbeat) {
  const Trajectory& first = *trajectories.front();
  give_up_if_stiff_ = give_up_if_stiff;
  step_.resize(first.problem().system->lane_rhs.value != nullptr ? kLanes : 1, first);
  Index loaded = -1;
  for (Index l = 0; l < step_.lanes; ++l) {
    lanes_[l] = {};
    if (l >= std::ssize(trajectories)) continue;
    trajectories[l]->rewind();
    if (trajectories[l]->finished()) continue;
    lanes_[l].trajectory = trajectories[l];
    load(l);
    loaded = l;
  }
  if (loaded < 0) return;
  const auto lanes = std::span(lanes_).first(step_.lanes);
  for (Index l = 0; l < step_.lanes; ++l) {
    if (lanes[l].trajectory == nullptr) copy_lane(loaded, l);
  }

  const auto busy = [](const Lane& lane) { return lane.trajectory != nullptr; };
  for (Index round = 1; std::ranges::any_of(lanes, busy); ++round) {
    if (round % 64 == 0) heartbeat();
    choose_steps();
    step_.attempt();
    alignas(64) Dop853Step::PerLane accepted = {};
    for (Index l = 0; l < step_.lanes; ++l) accepted[l] = busy(lanes[l]) && judge(l) ? 1 : 0;
    take_samples(accepted);
    step_.advance(accepted);
    for (Index l = 0; l < step_.lanes; ++l) {
      if (accepted[l] != 0) move_on(l);
    }
  }
}

void Dop853::load(Index l) {
  Lane& lane = lanes_[l];
  const Trajectory& from = *lane.trajectory;
  const Index lanes = step_.lanes;
  for (Index i = 0; i < step_.states; ++i) {
    for (Index c = 0; c < step_.columns; ++c) {
      step_.z[step_.at(i, c, l)] = from.z[i * from.columns + c];
      step_.stage(0)[step_.at(i, c, l)] = from.initial_slope()[i * from.columns + c];
    }
    step_.size[i * lanes + l] = from.size[i];
  }
  for (Index c = 0; c < step_.columns; ++c) step_.floor[c * lanes + l] = from.floor[c];
  for (Index k = 0; k < std::ssize(from.slots); ++k) step_.slots[k * lanes + l] = from.slots[k];
  // After an event the step that served before it is the best guess.
  if (lane.step == 0 || from.time == 0) lane.step = first_step(l);
  step_.rtol[l] = from.rtol;
  step_.next_sample[l] = from.next_sample();
  lane.time = from.time;
  lane.rejected = false;
}

// An idle lane repeats a busy one's numbers with a step of 0: stale ones could be slow to compute.
void Dop853::copy_lane(Index from, Index to) {
  const Index lanes = step_.lanes;
  for (Buffer* buffer : {&step_.z, &step_.slots, &step_.size, &step_.floor}) {
    for (Index i = 0; i < std::ssize(*buffer); i += lanes) (*buffer)[i + to] = (*buffer)[i + from];
  }
  for (Index i = 0; i < step_.length; i += lanes) step_.stage(0)[i + to] = 0;
  step_.clock[to] = 0;
  step_.rtol[to] = 1;
}

// A fraction of the time in which the fastest nonzero state changes by its own size.
double Dop853::first_step(Index l) {
  const Trajectory& from = *lanes_[l].trajectory;
  double step = (from.stop - from.time) / 20;
  for (Index i = 0; i < from.states; ++i) {
    const double value = std::abs(from.z[i * from.columns]);
    const double rate = std::abs(from.initial_slope()[i * from.columns]);
    if (value > 0 && rate * step > 0.2 * value) step = std::max(0.2 * value / rate, step * 1e-6);
  }
  return step;
}

void Dop853::choose_steps() {
  for (Index l = 0; l < step_.lanes; ++l) {
    Lane& lane = lanes_[l];
    step_.step[l] = step_.clock_step[l] = 0;
    if (lane.trajectory == nullptr) continue;
    const Trajectory& trajectory = *lane.trajectory;
    const bool lands = lane.time + 1.01 * lane.step >= trajectory.stop;
    lane.reach = lands ? trajectory.stop : lane.time + lane.step;
    step_.step[l] = lane.reach - lane.time;
    step_.start[l] = lane.time;
    step_.clock[l] = trajectory.clock(lane.time);
    if (trajectory.clock_runs()) step_.clock_step[l] = step_.step[l];
  }
}

bool Dop853::judge(Index l) {
  Lane& lane = lanes_[l];
  Trajectory& trajectory = *lane.trajectory;
  if (!trajectory.spend_step()) {
    fail(l, Status::too_many_steps);
    return false;
  }
  const double taken = step_.step[l];
  const double error = step_.error[l];
  const double factor = kSafety * step_.growth[l];
  if (!(error <= 1)) {
    lane.step = taken * (factor > kMaxShrink ? factor : kMaxShrink);
    lane.rejected = true;
    if (lane.step <= 8 * kEpsilon * lane.time || lane.step < 1e-100 * trajectory.stop) {
      fail(l, std::isfinite(error) ? Status::step_too_small : Status::not_finite);
    }
    return false;
  }
  // A step cut short by a stop says little about the next one.
  const double limit = lane.rejected ? taken : std::max(kMaxGrowth * taken, lane.step);
  lane.step = std::min(taken * factor, limit);
  lane.rejected = false;

  lane.stiff_steps = step_.stiffness[l] > square(kStiffStep)
                         ? lane.stiff_steps + 1
                         : std::max<Index>(lane.stiff_steps - 2, 0);
  if (give_up_if_stiff_ && lane.stiff_steps >= kStiffStepsInARow &&
      trajectory.remaining(lane.time) > kStepsWorthSwitching * taken) {
    fail(l, Status::too_many_steps);
    return false;
  }
  return true;
}

void Dop853::take_samples(const Dop853Step::PerLane& accepted) {
  std::array<Index, kLanes> due;
  Index count = 0;
  bool watches = false;
  for (Index l = 0; l < step_.lanes; ++l) {
    if (accepted[l] == 0) continue;
    watches |= lanes_[l].trajectory->watches_states();
    due[count] = l;
    count += step_.next_sample[l] < lanes_[l].reach ? 1 : 0;
  }
  if (count == 0 && !watches) return;
  step_.prepare_interpolant();
  if (watches) {
    count = 0;
    for (Index l = 0; l < step_.lanes; ++l) {
      if (accepted[l] == 0) continue;
      find_crossing(l);
      if (step_.next_sample[l] < lanes_[l].reach) due[count++] = l;
    }
  }
  while (count > 0) {
    step_.interpolate(step_.next_sample);
    const Index sampled = std::exchange(count, 0);
    for (Index k = 0; k < sampled; ++k) {
      const Index l = due[k];
      Trajectory& trajectory = *lanes_[l].trajectory;
      step_.lanes == 1 ? trajectory.record(step_.sample.data())
                       : trajectory.record_lane(&step_.sample[l]);
      step_.next_sample[l] = trajectory.next_sample();
      due[count] = l;
      count += step_.next_sample[l] < lanes_[l].reach ? 1 : 0;
    }
  }
}

void Dop853::find_crossing(Index l) {
  Lane& lane = lanes_[l];
  const auto interpolate = [this, l](double time, double* z) {
    alignas(64) Dop853Step::PerLane times = {};
    times[l] = time;
    step_.interpolate(times);
    read_lane(step_.sample, l, z);
  };
  const double crossing = lane.trajectory->first_crossing(lane.time, lane.reach, interpolate);
  if (crossing == kInfinity) return;
  interpolate(crossing, lane.trajectory->z.data());
  for (Index i = l; i < step_.length; i += step_.lanes) step_.next[i] = step_.sample[i];
  lane.reach = lane.trajectory->stop = crossing;
}

void Dop853::move_on(Index l) {
  Lane& lane = lanes_[l];
  Trajectory& trajectory = *lane.trajectory;
  lane.time = lane.reach;
  if (lane.time < trajectory.stop) return;
  read_lane(step_.z, l, trajectory.z.data());
  for (Index i = 0; i < step_.states; ++i) trajectory.size[i] = step_.size[i * step_.lanes + l];
  trajectory.arrive(lane.time);
  if (trajectory.finished()) {
    lane.trajectory = nullptr;
  } else {
    load(l);
  }
}

void Dop853::read_lane(const Buffer& from, Index l, double* z) const {
  const Index columns = lanes_[l].trajectory->columns;
  for (Index i = 0; i < step_.states; ++i) {
    for (Index c = 0; c < step_.columns; ++c) z[i * columns + c] = from[step_.at(i, c, l)];
  }
}

void Dop853::fail(Index l, Status reason) {
  Lane& lane = lanes_[l];
  lane.trajectory->fail(reason, lane.time, &step_.z[l], step_.columns * step_.lanes);
  lane.trajectory = nullptr;
}

}  // namespace pyident
