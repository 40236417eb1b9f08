// A method of integration: the arithmetic of one step, and the rule for its size, for `width`
// trajectories side by side. LaneDriver does the rest. The width is kLanes, or 1 where the loops
// are vectorised along the sensitivities instead.
#pragma once

#include "integrate/simulator.hpp"

namespace pyident {

using PerLane = std::array<double, kLanes>;

struct Stepper {
  virtual ~Stepper() = default;

  // Sizes the method's own buffers, once `length` is known.
  virtual void allocate() = 0;
  // Lane l has been loaded from its trajectory, at the beginning or after an event.
  virtual void restart(Index l) = 0;
  // Steps from z and stage 0 to `next`. A method that chooses its own step moves `end`.
  virtual void attempt() = 0;
  // Says whether lane l's step is accepted, and sets `next_step`. It may fail the trajectory.
  virtual bool accept(Index l) = 0;
  // Called once for a step, before interpolate().
  virtual void prepare_interpolant() {}
  // Fills `sample` at each lane's time, or at the nearer end of its step.
  virtual void interpolate(const PerLane& times) = 0;

  // Where z[state][column] of a lane is kept.
  [[nodiscard]] Index at(Index state, Index column, Index lane) const {
    return (state * columns + column) * width + lane;
  }
  double* stage(Index s) { return stages.data() + s * length; }
  void fail(Index l, Status reason) {
    trajectory[l]->fail(reason, start[l], &z[l], columns * width);
  }

  // The method sets these.
  Index width = 1;
  bool padded = true;  // z has the trajectory's own columns, and not just those that are used
  Index stage_count = 1;
  Index end_stage = 0;  // holds dz/dt at `next`, and becomes stage 0 of the next step

  Index states = 0;
  Index columns = 0;
  Index length = 0;                                 // of z, padded
  std::array<Trajectory*, kLanes> trajectory = {};  // null in an idle lane, whose step is 0
  alignas(64) PerLane start = {};
  alignas(64) PerLane end = {};
  alignas(64) PerLane limit = {};  // of `end`
  alignas(64) PerLane step = {};
  alignas(64) PerLane next_step = {};   // 0 before the first
  alignas(64) PerLane clock = {};       // the model's time at the start of the step
  alignas(64) PerLane clock_step = {};  // and how far it moves: 0 before a steady state
  alignas(64) PerLane rtol = {};
  std::array<bool, kLanes> gives_way = {};  // after this step, to a method for stiff problems

  Buffer z;
  Buffer next;
  Buffer stages;
  Buffer sample;
  Buffer slots;  // as in Trajectory, with the lane as the last index
  Buffer scale;
  Buffer atol_factor;
};

// A stiff trajectory that would need more than `stiff_budget` further steps is paused. With
// System::lane_rhs, the width changes no bit of a result. Without it, the width must be 1.
std::unique_ptr<Stepper> make_dop853(const System& system, Index width, double stiff_budget);
// It does not suit a model that is too large, or whose Jacobian fills in too much.
bool suits_radau(const System& system);
std::unique_ptr<Stepper> make_radau(const System& system);
std::unique_ptr<Stepper> make_cvodes();
std::unique_ptr<Simulator> make_lane_driver(std::unique_ptr<Stepper> stepper);

}  // namespace pyident
