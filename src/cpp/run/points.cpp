#include "run/points.hpp"

#include <stdexcept>

#include "objective/model_evaluator.hpp"

namespace pyident {
namespace {

void unpack(const DataSet& data, const Prediction& prediction, double* out) {
  const Table& table = data.problem().table;
  const Index planes = data.problem().noise.layers() * prediction.columns;
  for (const Experiment& experiment : data.experiments) {
    for (Index cell = experiment.first_block * kLanes; cell < experiment.end_block * kLanes;
         ++cell) {
      if (data.weight[cell] == 0 && cell != data.pin_cell) continue;
      double* target = out + data.blocks[cell / kLanes].output * planes * table.rows +
                       data.table_row(experiment, cell);
      for (Index k = 0; k < planes; ++k) target[k * table.rows] = prediction.at(0, k)[cell];
    }
  }
}

Task point_jobs(const DataSet& data, std::span<const double> points, bool tight,
                PointResults& results, EvaluationPort& port, Scheduler& scheduler) {
  const Index p = data.problem().parameters();
  const Index values_per_point = std::ssize(results.values) / std::ssize(results.status);
  Prediction prediction;
  Point point;
  point.linearise = results.with_sensitivities;
  point.tolerance_factor = tight ? kTight : 1;
  if (values_per_point > 0) point.prediction = &prediction;
  port.data = &data;
  for (Index job = -1; scheduler.next_job(job);) {
    point.theta.assign(points.begin() + job * p, points.begin() + (job + 1) * p);
    co_await port.ask(point);
    const bool ok = point.status == Status::ok;
    results.status[job] = static_cast<std::uint8_t>(point.status);
    results.cost[job] = point.cost;
    results.wrss[job] = point.wrss;
    for (Index j = 0; j < p && point.linearise; ++j) {
      results.gradient[job * p + j] =
          ok ? -2 * dot(point.factor.column(j), point.projection) : kNaN;
    }
    if (values_per_point == 0) continue;
    if (!ok) results.failures[job] = prediction.failure;
    if (ok || prediction.failure.row >= 0) {
      unpack(data, prediction, &results.values[job * values_per_point]);
    }
  }
}

}  // namespace

void evaluate_points(const Problem& problem, std::span<const double> points, bool tight,
                     PointResults& results, Scheduler& scheduler) {
  if (results.status.empty()) return;
  DataSet data(problem);
  data.load(0);
  if (data.finish() != Status::ok) throw std::invalid_argument("the observations are not usable");
  scheduler.run(
      [&](Heartbeat beat) { return std::make_unique<ModelEvaluator>(problem, std::move(beat)); },
      [&](EvaluationPort& port, Scheduler& from) {
        return point_jobs(data, points, tight, results, port, from);
      });
}

}  // namespace pyident
