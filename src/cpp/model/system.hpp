// A model as machine code. An algebraic model is a system without states.
#pragma once

#include <functional>
#include <span>

#include "model/function.hpp"

namespace pyident {

// A model that is called rather than compiled. It writes its results, which take the place of
// states, as out[state][row], and returns false where it cannot be computed. The covariates come
// as [covariate][row].
using BlackBox = std::function<bool(std::span<const double> slots, std::span<const double> time,
                                    std::span<const double> covariates, std::span<double> out)>;

// A jump of some states. It is triggered when its condition becomes true, or by an action, and is
// executed after its delay. These are the events of SBML Level 3, and `adds` makes one a dose.
struct Event {
  std::vector<int> targets;
  Function values;  // one for each target, then the delay
  bool adds = false;
  bool at_start = true;    // a condition that holds from the start triggers it
  bool persistent = true;  // else it is called off if the condition ends before the execution
  bool values_at_trigger = true;  // else they are computed at the execution
};

// In each row, the sample of state `target` is that of `source` at the time in a covariate.
struct Lookback {
  Index covariate = 0;
  Index source = 0;
  Index target = 0;
};

struct System {
  Index states = 0;
  Index slots = 0;
  // The slots start with the parameters; the other groups start here.
  Index conditions_at = 0;
  Index sides_at = 0;
  Index derived_at = 0;

  Kernel prepare = nullptr;  // the derived slots: what depends on neither time nor state
  Function start;            // states at time 0, from the steady state where there is one
  Function rhs;
  // Absent for models too large to gain from lanes. Its `derivative` maps all of z to all of dz/dt.
  Function lane_rhs;
  Function one_lane_rhs;  // the same for one lane, to the last bit
  Function stage_rhs;     // in lanes across the stages of a step, with the slots shared; or absent
  Function outputs;       // in lanes across rows, with the slots shared

  // These come from compiler/enclosures.py.
  Kernel gross_rates = nullptr;
  Kernel forcing = nullptr;  // [term][lower, upper], for the times from `time` to covariates[0]
  Index forcing_terms = 0;
  Kernel markers = nullptr;  // see integrate/thin_layers.hpp
  Index marker_count = 0;
  bool may_run_empty = false;  // a rate has a fractional power of a state

  // Switch k is on its upper side, and its slot is 1, while roots[k] > 0. The root of a timed
  // switch is linear in time and free of states, so its crossing is computed, not searched for.
  Function roots;
  std::vector<bool> timed;
  std::vector<bool> floors;      // the slot of such a switch is floor(roots[k])
  std::vector<Function> resets;  // none, or for each switch the states just after it

  std::vector<Event> events;
  Kernel triggers = nullptr;  // [event][condition, priority or NaN]
  std::vector<Lookback> lookbacks;

  BlackBox black_box;
  bool thread_safe = true;  // else the black box stays on the caller's thread
};

enum class Integrator : std::uint8_t { automatic, dop853, cvodes, implicit };

struct SolverOptions {
  Integrator method = Integrator::automatic;
  double rtol = 1e-8;
  double atol = 0;  // 0: follow each state's own size, so that units do not matter
  Index max_steps = 100000;
};

// How one experiment reads the estimated parameters θ, and which sensitivities it carries.
struct Binding {
  std::vector<int> theta_of_parameter;  // -1 for a fixed parameter
  std::vector<int> column_of_parameter;
  std::vector<int> theta_of_column;  // for columns 1, 2, ...
  Index dynamic = 0;                 // the first so many of them reach the states
};

}  // namespace pyident
