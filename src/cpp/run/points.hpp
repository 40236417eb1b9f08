// The objective, and on request the model's values, at given points.
#pragma once

#include "model/problem.hpp"
#include "run/scheduler.hpp"

namespace pyident {

// A row for each point. An empty array is not filled.
struct PointResults {
  std::span<std::uint8_t> status;
  std::span<double> cost;
  std::span<double> wrss;
  bool with_sensitivities = false;
  std::span<double> gradient;  // of the cost, with sensitivities
  // [point][output][layer][column][row], preset to NaN. It is filled at the observed cells, also
  // where only the cost failed.
  std::span<double> values;
  std::vector<Failure> failures;  // one for each point, with `values`
};

// `points` is [point][parameter]. The data is set 0 of the table.
void evaluate_points(const Problem& problem, std::span<const double> points, bool tight,
                     PointResults& results, Scheduler& scheduler);

}  // namespace pyident
