// Carries trajectories to their ends with any Stepper: it loads the lanes, lands on events, takes
// samples, finds crossings and keeps the budget. Each lane has its own step size and its own
// events, so a result never depends on what the other lanes hold.
#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "integrate/thin_layers.hpp"

namespace pyident {
namespace {

// Stability held the step down before a pause. A choice.
constexpr double kGrowthOnResuming = 4;
// Of a step that has passed over a thin layer. A choice.
constexpr double kMostShrink = 1.0 / 64;

// Moves the lanes whose flag is nonzero to the end of their step. The others are few, and are
// copied.
PYIDENT_INLINE void advance(Stepper& s, const PerLane& accepted) {
  const Index width = s.width;
  if (width == 1 && accepted[0] == 0) return;
  double* last = s.stage(s.end_stage);
  for (Index l = 0; l < width; ++l) {
    for (Index i = l; accepted[l] == 0 && i < s.length; i += width) {
      s.next[i] = s.z[i];
      last[i] = s.stages[i];
    }
  }
  s.z.swap(s.next);
  if (s.end_stage > 0) std::copy_n(last, s.length, s.stage(0));
}

// What the scales of the states are made from, as in Trajectory, with the lane as the last index.
struct ScaleTerms {
  Buffer peak;
  Buffer least;
  Buffer depth;
  alignas(64) PerLane is_low = {};  // nonzero where a state calls for a review
  bool automatic = true;
  bool may_run_empty = false;
};

template <Index W>
PYIDENT_INLINE void update_scales_in(Stepper& s, ScaleTerms& terms) {
  alignas(64) double is_low[W] = {};
  const double automatic = terms.automatic ? 1 : 0;
  const double of_peak = terms.may_run_empty ? 1 : 0;
  const Index stride = s.columns * W;
  for (Index i = 0, states = s.states; i < states; ++i) {
    double* scale = &s.scale[i * W];
    double* peak = &terms.peak[i * W];
    const double* least = &terms.least[i * W];
    const double* depth = &terms.depth[i * W];
    const double* state = &s.z[i * stride];
#pragma omp simd
    for (Index l = 0; l < W; ++l) {
      const double size = std::abs(state[l]);
      const double bounds[] = {peak[l], least[l]};
      const double highest = std::max(size, bounds[0]);
      const double own =
          std::min(highest, std::max(size * (1 / kSensitivityShare), depth[l] * highest));
      const double found = std::max(automatic * own, bounds[1]);
      const double low = kUnresolvedShare * std::max(automatic * found, of_peak * highest);
      peak[l] = highest;
      scale[l] = found;
      is_low[l] += size < low ? highest : 0;
    }
  }
  std::copy_n(is_low, W, terms.is_low.begin());
}

PYIDENT_VECTORISED void update_scales(Stepper& s, ScaleTerms& terms) {
  s.width == 1 ? update_scales_in<1>(s, terms) : update_scales_in<kLanes>(s, terms);
}

class LaneDriver final : public Simulator {
 public:
  explicit LaneDriver(std::unique_ptr<Stepper> stepper) : stepper_(std::move(stepper)) {}
  void run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat) override;

 private:
  void allocate(const Trajectory& like);
  void load(Index l);
  void copy_lane(Index from, Index to);
  void choose_steps();
  bool accept(Index l);
  void take_samples(const PerLane& accepted);
  void find_crossing(Index l);
  void move_on(Index l);
  void give_way(Index l);
  void read_lane(const Buffer& from, Index l, double* z) const;

  std::unique_ptr<Stepper> stepper_;
  Stepper& s_ = *stepper_;
  alignas(64) PerLane next_sample_ = {};
  ScaleTerms terms_;
  ThinLayers layers_;
  bool has_markers_ = false;
};

void LaneDriver::run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat) {
  allocate(*trajectories.front());
  Index loaded = -1;
  for (Index l = 0; l < std::ssize(trajectories); ++l) {
    if (trajectories[l]->resume()) {
      s_.next_step[l] = kGrowthOnResuming * trajectories[l]->step_before_pause;
    } else {
      trajectories[l]->rewind();
    }
    if (trajectories[l]->finished()) continue;
    s_.trajectory[l] = trajectories[l];
    load(l);
    loaded = l;
  }
  for (Index l = 0; l < s_.width && loaded >= 0; ++l) {
    if (s_.trajectory[l] == nullptr) copy_lane(loaded, l);
  }
  const auto lanes = std::span(s_.trajectory).first(s_.width);
  for (Index round = 1; std::ranges::any_of(lanes, std::identity()); ++round) {
    if (round % 64 == 0) heartbeat();
    choose_steps();
    s_.attempt();
    alignas(64) PerLane accepted = {};
    for (Index l = 0; l < s_.width; ++l) accepted[l] = lanes[l] != nullptr && accept(l) ? 1 : 0;
    take_samples(accepted);
    advance(s_, accepted);
    if (terms_.automatic || terms_.may_run_empty) update_scales(s_, terms_);
    for (Index l = 0; l < s_.width; ++l) {
      if (accepted[l] == 0) continue;
      move_on(l);
      if (s_.gives_way[l] && lanes[l] != nullptr) give_way(l);
    }
  }
}

void LaneDriver::allocate(const Trajectory& like) {
  s_.trajectory = {};
  s_.next_step = {};
  s_.states = like.states;
  s_.gives_way = {};
  s_.columns = s_.padded ? like.columns : like.used_columns;
  s_.length = round_up(s_.states * s_.columns * s_.width, kLanes);
  for (Buffer* buffer : {&s_.z, &s_.next, &s_.sample}) buffer->resize(s_.length);
  s_.stages.resize(s_.stage_count * s_.length);
  for (Index k = s_.states * s_.columns * s_.width; k < s_.length; ++k) {
    s_.z[k] = s_.next[k] = 0;
    for (Index stage = 0; stage < s_.stage_count; ++stage) s_.stage(stage)[k] = 0;
  }
  s_.slots.resize(like.slots.size() * s_.width);
  for (Buffer* buffer : {&s_.scale, &terms_.peak, &terms_.least, &terms_.depth})
    buffer->resize(s_.states * s_.width);
  terms_.is_low = {};
  terms_.automatic = like.automatic_atol;
  terms_.may_run_empty = like.problem().system->may_run_empty;
  has_markers_ = like.problem().system->marker_count > 0;
  s_.atol_factor.resize(s_.columns * s_.width);
  s_.allocate();
}

void LaneDriver::load(Index l) {
  const Trajectory& from = *s_.trajectory[l];
  const Index width = s_.width;
  for (Index i = 0; i < s_.states; ++i) {
    for (Index c = 0; c < s_.columns; ++c) {
      s_.z[s_.at(i, c, l)] = from.z[i * from.columns + c];
      s_.stage(0)[s_.at(i, c, l)] = from.initial_rhs()[i * from.columns + c];
    }
    s_.scale[i * width + l] = from.scale(i);
    terms_.peak[i * width + l] = from.peak[i];
    terms_.least[i * width + l] = from.least_scale[i];
    terms_.depth[i * width + l] = from.state_depth[i];
  }
  for (Index c = 0; c < s_.columns; ++c) s_.atol_factor[c * width + l] = from.atol_factor[c];
  for (Index k = 0; k < std::ssize(from.slots); ++k) s_.slots[k * width + l] = from.slots[k];
  s_.rtol[l] = from.rtol;
  s_.start[l] = from.time;
  s_.limit[l] = from.step_limit(from.time);
  next_sample_[l] = from.next_sample();
  s_.restart(l);
}

// An idle lane repeats a busy one's numbers with a step of 0: stale ones could be slow to compute.
void LaneDriver::copy_lane(Index from, Index to) {
  const Index width = s_.width;
  for (Buffer* buffer :
       {&s_.z, &s_.slots, &s_.scale, &s_.atol_factor, &terms_.peak, &terms_.least, &terms_.depth}) {
    for (Index i = 0; i < std::ssize(*buffer); i += width) (*buffer)[i + to] = (*buffer)[i + from];
  }
  for (Index i = 0; i < s_.length; i += width) s_.stage(0)[i + to] = 0;
  s_.clock[to] = 0;
  s_.rtol[to] = 1;
}

void LaneDriver::choose_steps() {
  for (Index l = 0; l < s_.width; ++l) {
    s_.step[l] = s_.clock_step[l] = 0;
    if (s_.trajectory[l] == nullptr) continue;
    const Trajectory& trajectory = *s_.trajectory[l];
    const double time = s_.start[l];
    const bool lands = time + 1.01 * s_.next_step[l] >= s_.limit[l];
    s_.end[l] = lands ? s_.limit[l] : time + s_.next_step[l];
    s_.step[l] = s_.end[l] - time;
    s_.clock[l] = trajectory.clock(time);
    if (trajectory.clock_runs()) s_.clock_step[l] = s_.step[l];
  }
}

bool LaneDriver::accept(Index l) {
  Trajectory& trajectory = *s_.trajectory[l];
  if (!trajectory.spend_step()) {
    s_.fail(l, Status::too_many_steps);
  } else if (s_.accept(l)) {
    const double layer = has_markers_ ? layers_.first(s_, l) : kInfinity;
    if (layer == kInfinity) return true;
    // It is approached in halves, until the error estimate sees it. A step that starts within the
    // layer has to cross it, and only shrinks.
    s_.limit[l] =
        std::max(std::midpoint(s_.start[l], layer), std::lerp(s_.start[l], s_.end[l], kMostShrink));
    if (s_.limit[l] > s_.start[l] * (1 + 16 * kEpsilon)) {
      s_.restart(l);
    } else {
      s_.fail(l, Status::step_too_small);
    }
  }
  if (trajectory.finished()) s_.trajectory[l] = nullptr;
  return false;
}

void LaneDriver::take_samples(const PerLane& accepted) {
  std::array<Index, kLanes> due;
  Index count = 0;
  bool watches = false;
  for (Index l = 0; l < s_.width; ++l) {
    if (accepted[l] == 0) continue;
    watches |= s_.trajectory[l]->watches_states();
    due[count] = l;
    count += next_sample_[l] < s_.end[l] ? 1 : 0;
  }
  if (count == 0 && !watches) return;
  s_.prepare_interpolant();
  if (watches) count = 0;
  for (Index l = 0; watches && l < s_.width; ++l) {
    if (accepted[l] == 0) continue;
    if (s_.end[l] > s_.start[l]) find_crossing(l);
    if (next_sample_[l] < s_.end[l]) due[count++] = l;
  }
  for (Stepper& s = s_; count > 0;) {
    s.interpolate(next_sample_);
    const Index sampled = std::exchange(count, 0);
    for (Index k = 0; k < sampled; ++k) {
      const Index l = due[k];
      Trajectory& trajectory = *s.trajectory[l];
      s.padded ? trajectory.record(s.sample.data()) : trajectory.record_lane(&s.sample[l], s.width);
      next_sample_[l] = trajectory.next_sample();
      due[count] = l;
      count += next_sample_[l] < s.end[l] ? 1 : 0;
    }
  }
}

void LaneDriver::find_crossing(Index l) {
  Trajectory& trajectory = *s_.trajectory[l];
  const auto interpolate = [this, l](double time, double* z) {
    alignas(64) PerLane times = {};
    times[l] = time;
    s_.interpolate(times);
    read_lane(s_.sample, l, z);
  };
  const double crossing = trajectory.first_crossing(s_.start[l], s_.end[l], interpolate);
  if (crossing == kInfinity) return;
  interpolate(crossing, trajectory.z.data());
  for (Index i = l; i < s_.length; i += s_.width) s_.next[i] = s_.sample[i];
  s_.end[l] = trajectory.stop = crossing;
}

void LaneDriver::move_on(Index l) {
  Trajectory& trajectory = *s_.trajectory[l];
  const double now = s_.end[l];
  const double from = std::exchange(s_.start[l], now);
  if (now >= s_.limit[l]) s_.limit[l] = trajectory.step_limit(now);
  const bool reviews = terms_.is_low[l] != 0 || trajectory.steps >= trajectory.next_review;
  if (now < trajectory.stop && !reviews) return;
  // A review seldom needs the sensitivities, and a large model has many.
  const bool whole = now >= trajectory.stop || terms_.may_run_empty;
  if (whole) read_lane(s_.z, l, trajectory.z.data());
  for (Index i = 0; i < s_.states; ++i) {
    trajectory.z[i * trajectory.columns] = s_.z[s_.at(i, 0, l)];
    trajectory.peak[i] = terms_.peak[i * s_.width + l];
  }
  if (!reviews || !trajectory.review(from, now)) {
    for (Index i = 0; i < s_.states; ++i) {
      terms_.least[i * s_.width + l] = trajectory.least_scale[i];
      terms_.depth[i * s_.width + l] = trajectory.state_depth[i];
    }
    if (now < trajectory.stop) return;
    trajectory.arrive(now);
  }
  if (!trajectory.finished()) return load(l);
  s_.trajectory[l] = nullptr;
}

void LaneDriver::give_way(Index l) {
  Trajectory& trajectory = *s_.trajectory[l];
  read_lane(s_.z, l, trajectory.z.data());
  for (Index i = 0; i < s_.states; ++i) trajectory.peak[i] = terms_.peak[i * s_.width + l];
  trajectory.pause(s_.start[l], s_.next_step[l]);
  s_.trajectory[l] = nullptr;
}

void LaneDriver::read_lane(const Buffer& from, Index l, double* z) const {
  const Index columns = s_.trajectory[l]->columns;
  for (Index i = 0; i < s_.states; ++i) {
    for (Index c = 0; c < s_.columns; ++c) z[i * columns + c] = from[s_.at(i, c, l)];
  }
}

}  // namespace

std::unique_ptr<Simulator> make_lane_driver(std::unique_ptr<Stepper> stepper) {
  return std::make_unique<LaneDriver>(std::move(stepper));
}

}  // namespace pyident
