// The data of a problem. Rows are grouped by experiment and sorted by time; experiments are grouped
// into data sets.
#pragma once

#include "model/system.hpp"
#include "numerics/array.hpp"

namespace pyident {

struct Table {
  Array<double> time;
  Array<std::int64_t> source_row;  // where each row stands in the user's table
  Array<double> covariates;        // [covariate][row]
  Array<double> observed;          // [output][row], NaN where nothing was measured
  Array<double> sd;  // [output][row], the part that is known in advance; or the trials
  // [output][lower, upper][row], if any output is censored. So is a value at or beyond one.
  Array<double> limits;
  Array<double> input_sd;  // [noisy input][row], the part that is known in advance

  Array<std::int64_t> first_experiment;  // of each data set, and one past the last
  Array<std::int64_t> first_row;         // of each experiment, and one past the last
  Array<double> conditions;              // [experiment][condition]
  Array<bool> from_steady_state;
  // Experiments of a data set with the same number here, unless 0, start from one steady state.
  Array<std::int64_t> steady_group;
  std::vector<Binding> bindings;  // one for all experiments, or one each

  // At its time an action sets slot `target`, adds to state -1 - target, or triggers event
  // target - System::slots.
  Array<std::int64_t> action_range;  // [experiment][first, one past the last]
  Array<double> action_time;
  Array<std::int64_t> action_target;
  Array<double> action_value;

  // A cell that is no observation but can be pinned to a value, to profile a derived quantity.
  Index pin_row = -1;
  Index pin_output = -1;

  // A Problem reads these off the shapes.
  Index rows = 0;
  Index outputs = 0;
  Index covariate_count = 0;
  Index condition_count = 0;
};

}  // namespace pyident
