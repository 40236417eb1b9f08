#include "run/points.hpp"

#include <optional>
#include <stdexcept>

#include "objective/adjoint_gradient.hpp"
#include "objective/model_evaluator.hpp"

namespace pyident {
namespace {

bool takes_adjoint(const DataSet& data, const PointJobs& jobs) {
  return jobs.sensitivities && jobs.source_rows == 0 && !jobs.tight && !jobs.independent &&
         adjoint_applies(data) && (jobs.adjoint || adjoint_pays(data));
}

Task point_jobs(const DataSet& data, const PointJobs& jobs, PointResults& results,
                EvaluationPort& port, Scheduler& scheduler) {
  const Table& table = data.problem().table;
  const Index p = data.problem().parameters();
  Prediction prediction;
  Point point;
  point.linearise = jobs.sensitivities;
  point.tolerance_factor = jobs.tight ? kTight : 1;
  point.independent = jobs.independent;
  if (jobs.source_rows > 0) point.prediction = &prediction;
  port.data = &data;
  std::optional<AdjointGradient> adjoint;
  if (takes_adjoint(data, jobs)) adjoint.emplace(data, scheduler.heartbeat());
  for (Index job = -1; scheduler.next_job(job);) {
    point.theta.assign(jobs.points.begin() + job * p, jobs.points.begin() + (job + 1) * p);
    if (adjoint) {
      Point& taped = adjoint->point();
      taped.theta = point.theta;
      co_await port.ask(taped);
      const std::span gradient(results.gradient.data() + job * p, p);
      if (adjoint->compute(gradient)) {
        results.adjoint[job] = 1;
        results.cost[job] = taped.cost;
        results.wrss[job] = taped.wrss;
        continue;
      }
      std::ranges::fill(gradient, kNaN);
    }
    co_await port.ask(point);
    const bool ok = point.status == Status::ok;
    results.status[job] = static_cast<std::uint8_t>(point.status);
    results.cost[job] = point.cost;
    results.wrss[job] = point.wrss;
    for (Index j = 0; j < p && point.linearise && ok; ++j) {
      results.gradient[job * p + j] = -2 * point.factor.dot(j, point.projection);
    }
    if (jobs.source_rows == 0) continue;
    if (!ok) results.failures[job] = prediction.failure;
    if (!ok && prediction.failure.row < 0) continue;
    const Index columns = point.linearise ? 1 + p : 1;
    data.for_each_observation([&](Index position, Index cell, Index output, Index row) {
      const Index experiment = data.experiments[position].index;
      for (Index c = 0; c < columns; ++c) {
        const Index stored = c == 0 ? 0 : 1 + data.problem().grouping.column_in(experiment, c - 1);
        const Index plane = (job * table.outputs + output) * columns + c;
        results.values[plane * jobs.source_rows + table.source_row[row]] =
            c > 0 && stored == 0 ? 0 : prediction.at(0, stored)[cell];
      }
    });
  }
}

}  // namespace

PointResults evaluate_points(const Problem& problem, const PointJobs& jobs, Scheduler& scheduler) {
  const Index n = jobs.points.shape()[0];
  const Index p = problem.parameters();
  PointResults results{{{n}, 0}, {{n}, kNaN}, {{n}, kNaN}};
  if (jobs.sensitivities) {
    results.gradient = {{n, p}, kNaN};
    results.adjoint = {{n}, 0};
  }
  if (jobs.source_rows > 0) {
    results.values = {{n, problem.table.outputs, jobs.sensitivities ? 1 + p : 1, jobs.source_rows},
                      kNaN};
    results.failures.resize(n);
  }
  DataSet data(problem);
  data.load(0);
  if (data.finish() != Status::ok) throw std::invalid_argument("the observations are not usable");
  scheduler.run(
      [&](Heartbeat beat) { return std::make_unique<ModelEvaluator>(problem, std::move(beat)); },
      [&](EvaluationPort& port, Scheduler& from) {
        return point_jobs(data, jobs, results, port, from);
      });
  return results;
}

}  // namespace pyident
