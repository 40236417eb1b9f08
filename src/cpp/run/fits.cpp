#include "run/fits.hpp"

#include "assess/assessment.hpp"
#include "assess/covariance.hpp"
#include "objective/model_evaluator.hpp"

namespace pyident {
namespace {

template <class T, class Value>
void put(std::span<T> array, Index job, Value value) {
  if (!array.empty()) array[job] = static_cast<T>(value);
}

// Writes `values` at the start of the job's row of `width` entries, and NaN after them.
void put_row(std::span<double> array, Index job, Index width, std::span<const double> values) {
  if (array.empty()) return;
  double* row = array.data() + job * width;
  for (Index k = 0; k < width; ++k) row[k] = k < std::ssize(values) ? values[k] : kNaN;
}

void put_matrix(std::span<double> array, Index job, Index p, const Matrix& matrix) {
  for (Index j = 0; j < p && !array.empty(); ++j) {
    put_row(array, job * p + j, p, j < matrix.columns() ? matrix.column(j) : std::span<double>());
  }
}

Status load(const FitJobs& jobs, Index job, Vector& scratch, DataSet& data) {
  const Problem& problem = data.problem();
  if (jobs.resampling.method != Resample::none) {
    resample(jobs.resampling, jobs.first_index + job, scratch, data);
  } else if (!jobs.observations.empty()) {
    scratch.clear();
    for (const PerJob<double>& output : jobs.observations) {
      scratch.insert(scratch.end(), output[job].begin(), output[job].end());
    }
    data.load(0, scratch.data(), problem.table.rows);
  } else {
    data.load(jobs.sets.values.empty() ? 0 : jobs.sets[job][0]);
  }
  if (!jobs.pins.values.empty()) {
    data.pin_target = jobs.pins[job][0];
    data.pin_weight = jobs.pins[job][1];
  }
  const Status status = data.finish();
  const Index unknowns = problem.parameters() - std::ranges::count(jobs.held[job], 1);
  const Index needed =
      jobs.options.methods.empty() ? 0 : unknowns - std::ssize(problem.noise.priors);
  const bool enough = data.count > 0 && data.count >= needed;
  return status == Status::ok && !enough ? Status::too_few_observations : status;
}

void put_failure(const FitResults& results, Index job, Index p) {
  for (const auto array : {results.theta, results.variance, results.eigenvalues}) {
    put_row(array, job, p, {});
  }
  for (const auto array : {results.cost, results.wrss, results.sigma, results.cost_per_variance,
                           results.offset, results.pinned, results.hessian_error}) {
    put(array, job, kNaN);
  }
  for (const auto array :
       {results.covariance, results.factor, results.hessian, results.directions}) {
    put_row(array, job, p * p, {});
  }
  put_row(results.ladder, job, 2 * kLadderRungs, {});
}

void put_fit(const FitResults& results, Index job, const Search& search,
             const Covariance& covariance) {
  const Point& best = search.best();
  const Index p = std::ssize(best.theta);
  put_row(results.theta, job, p, best.theta);
  for (Index j = 0; j < p; ++j) {
    put(results.variance, job * p + j, covariance.matrix(j, j));
    put(results.roles, job * p + j, search.at_best().roles[j]);
  }
  put(results.cost, job, best.cost);
  put(results.wrss, job, best.wrss);
  put(results.sigma, job, covariance.sigma);
  put(results.cost_per_variance, job, covariance.cost_per_variance);
  put(results.offset, job, search.at_best().offset);
  put(results.pinned, job, best.pinned);
  put(results.dof, job, search.at_best().dof);
  put(results.stiff, job, best.stiff);
  put_matrix(results.covariance, job, p, covariance.matrix);
  put_matrix(results.factor, job, p, best.factor);
}

void put_assessment(const FitResults& results, Index job, Index p, const Assessment& assessment) {
  put(results.offset, job, assessment.offset);
  put_row(results.eigenvalues, job, p, assessment.eigenvalues);
  put(results.hessian_error, job, assessment.hessian.error);
  put_matrix(results.hessian, job, p, assessment.hessian.matrix);
  put_matrix(results.directions, job, p, assessment.directions);
  if (results.ladder.empty()) return;
  Vector rungs;
  for (const auto& [step, error] : assessment.hessian.history)
    rungs.insert(rungs.end(), {step, error});
  put_row(results.ladder, job, 2 * kLadderRungs, rungs);
}

Task fit_jobs(const Problem& problem, const FitJobs& jobs, const FitResults& results,
              EvaluationPort& port, Scheduler& scheduler) {
  const Index p = problem.parameters();
  DataSet data(problem);
  Vector scratch;
  Fitter fitter;
  Covariance covariance;
  Assessment assessment;
  port.data = &data;
  for (Index job = -1; scheduler.next_job(job);) {
    Status status = load(jobs, job, scratch, data);
    put(results.observations, job, data.count);
    if (status == Status::ok) {
      co_await fitter.fit(port, jobs.starts[job], jobs.held[job], jobs.options);
      status = fitter.status;
      put(results.evaluations, job, fitter.search.evaluations);
      put(results.failures, job, fitter.search.failures);
    }
    put(results.status, job, status);
    if (status > Status::not_searched) {
      put_failure(results, job, p);
      continue;
    }
    covariance.compute(fitter.search.best(), fitter.search.at_best(), problem);
    put_fit(results, job, fitter.search, covariance);
    if (jobs.hessian_tolerance == 0) continue;
    co_await assessment.assess(fitter.search, covariance.cost_per_variance, jobs.hessian_tolerance);
    put_assessment(results, job, p, assessment);
  }
}

}  // namespace

void run_fits(const Problem& problem, const FitJobs& jobs, const FitResults& results,
              Scheduler& scheduler) {
  scheduler.run(
      [&](Heartbeat beat) { return std::make_unique<ModelEvaluator>(problem, std::move(beat)); },
      [&](EvaluationPort& port, Scheduler& from) {
        return fit_jobs(problem, jobs, results, port, from);
      });
}

}  // namespace pyident
