// How an evaluation or a search ended, and the means to end one from outside.
#pragma once

#include <cstdint>
#include <functional>

#include "numerics/lanes.hpp"

namespace pyident {

// The first four come with estimates. Checkpoints hold these codes, so new ones go last.
enum class Status : std::uint8_t {
  ok,
  stalled,
  out_of_evaluations,
  not_searched,
  not_finite,
  bad_noise,
  too_many_steps,
  step_too_small,
  endless_switching,
  no_steady_state,
  bad_data,
  too_few_observations,
};

// Where an evaluation failed, from which Python finds the equation at fault.
struct Failure {
  Index experiment = -1;
  Index row = -1;  // of the table, with `output`, where an observation is at fault
  Index output = -1;
  double time = kNaN;
  Vector states;
};

// Called now and then from long loops. It throws to abandon the work.
using Heartbeat = std::function<void()>;

}  // namespace pyident
