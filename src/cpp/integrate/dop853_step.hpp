// The arithmetic of one explicit step, for W trajectories side by side. W is kLanes, or 1 for
// large models, whose loops are vectorised along the sensitivities instead.
#pragma once

#include <array>

#include "integrate/dop853_tableau.hpp"
#include "integrate/trajectory.hpp"

namespace pyident {

struct Dop853Step {
  using PerLane = std::array<double, kLanes>;

  void resize(Index lane_count, const Trajectory& like);
  // Where z[state][column] of a lane is kept.
  [[nodiscard]] Index at(Index state, Index column, Index lane) const {
    return (state * columns + column) * lanes + lane;
  }
  double* stage(Index s) { return stages.data() + s * length; }

  // From z and stage 0: the stages up to 12, `next`, `error` and `stiffness`.
  void attempt();
  // The interpolant of the step just attempted.
  void prepare_interpolant();
  // Evaluates it, in `sample`, at each lane's time, or at the nearer end of its step.
  void interpolate(const PerLane& times);
  // Moves the lanes whose flag is nonzero to the end of the step.
  void advance(const PerLane& accepted);

  Index lanes = 0;
  Index states = 0;
  Index columns = 0;
  Index length = 0;
  const Function* slope = nullptr;
  const int* column_of = nullptr;
  bool sizes_grow = true;

  alignas(64) PerLane start = {};
  alignas(64) PerLane step = {};
  alignas(64) PerLane inverse_step = {};
  alignas(64) PerLane next_sample = {};
  alignas(64) PerLane clock = {};       // the model's time at the start of the step
  alignas(64) PerLane clock_step = {};  // and how far it moves: 0 before a steady state
  alignas(64) PerLane rtol = {};
  alignas(64) PerLane error = {};      // as a share of the tolerance
  alignas(64) PerLane growth = {};     // the factor on the step that would make it 1
  alignas(64) PerLane stiffness = {};  // step · |largest eigenvalue|, squared

  Buffer z;
  Buffer next;
  Buffer trial;
  Buffer stages;
  Buffer polynomial;
  Buffer sample;
  Buffer slots;
  Buffer size;
  Buffer floor;
  Buffer derivative;
};

}  // namespace pyident
