// The objective, and on request the model's values, at given points.
#pragma once

#include "model/problem.hpp"
#include "run/scheduler.hpp"

namespace pyident {

// The data is set 0 of the table.
struct PointJobs {
  Array<double> points;  // [point][parameter]
  bool sensitivities = false;
  Index source_rows = 0;  // above 0: give the values too, for a user's table of so many rows
  bool tight = false;
  bool independent = false;  // as in Point
  // Sensitivities without values give only the gradient, which comes from the adjoint method where
  // that applies and is likely to be quicker. With this, wherever it applies.
  bool adjoint = false;
};

// A row for each point. What was not asked for is empty.
struct PointResults {
  Array<std::uint8_t> status;
  Array<double> cost;  // infinite where it failed
  Array<double> wrss;
  Array<double> gradient;       // of the cost
  Array<std::uint8_t> adjoint;  // with `gradient`: 1 where it came from the adjoint method
  // [point][output][value, then its derivative by each θ][source row]. It is NaN but for the
  // observed cells, which are filled also where only the cost failed.
  Array<double> values;
  std::vector<Failure> failures;  // with `values`
};

PointResults evaluate_points(const Problem& problem, const PointJobs& jobs, Scheduler& scheduler);

}  // namespace pyident
