#include "run/fits.hpp"

#include "assess/assessment.hpp"
#include "assess/covariance.hpp"
#include "objective/model_evaluator.hpp"

namespace pyident {
namespace {

// More than the Hessian's ladder can have.
constexpr Index kLadderRungs = 24;

FitResults allocate(const FitJobs& jobs, Index p) {
  const Index n = jobs.count;
  FitResults to;
  for (auto* each : {&to.theta, &to.variance}) *each = {{n, p}, kNaN};
  for (auto* each :
       {&to.cost, &to.wrss, &to.sigma, &to.cost_per_variance, &to.offset, &to.pinned}) {
    *each = {{n}, kNaN};
  }
  for (auto* each : {&to.observations, &to.dof, &to.evaluations, &to.failures}) *each = {{n}, 0};
  for (auto* each : {&to.status, &to.stiff}) *each = {{n}, 0};
  to.roles = {{n, p}, 0};
  if (jobs.matrices) {
    for (auto* each : {&to.covariance, &to.factor}) *each = {{n, p, p}, kNaN};
  }
  if (jobs.hessian_tolerance == 0) return to;
  to.eigenvalues = {{n, p}, kNaN};
  to.hessian_error = {{n}, kNaN};
  if (jobs.matrices) {
    for (auto* each : {&to.hessian, &to.directions}) *each = {{n, p, p}, kNaN};
    to.ladder = {{n, kLadderRungs, 2}, kNaN};
  }
  return to;
}

void put_matrix(const Array<double>& array, Index job, Index p, const Matrix& matrix) {
  for (Index j = 0; j < matrix.columns() && !array.empty(); ++j) {
    std::ranges::copy(matrix.column(j), array.data() + (job * p + j) * p);
  }
}

Status load(const FitJobs& jobs, const Resampler& resampler, Index job, Vector& scratch,
            DataSet& data) {
  const Problem& problem = data.problem();
  if (jobs.resampling.method != Resample::none) {
    resampler.load(jobs.first_index + job, scratch, data);
  } else if (!jobs.observations.empty()) {
    scratch.clear();
    for (const Array<double>& output : jobs.observations) {
      const auto values = output.row(job, problem.table.rows);
      scratch.insert(scratch.end(), values.begin(), values.end());
    }
    data.load(0, scratch.data(), problem.table.rows);
  } else {
    data.load(jobs.sets.empty() ? 0 : jobs.sets[job]);
  }
  if (!jobs.pins.empty()) {
    data.pin_target = jobs.pins.row(job, 2)[0];
    data.pin_weight = jobs.pins.row(job, 2)[1];
  }
  const Status status = data.finish();
  const Index p = problem.parameters();
  const Index unknowns = p - std::ranges::count(jobs.held.row(job, p), 1);
  const Index needed = jobs.methods.empty() ? 0 : unknowns - std::ssize(problem.noise.priors);
  const bool enough = data.count > 0 && data.count >= needed;
  return status == Status::ok && !enough ? Status::too_few_observations : status;
}

void put_fit(const FitResults& results, Index job, const Search& search,
             const Covariance& covariance) {
  const Point& best = search.best();
  const Index p = std::ssize(best.theta);
  for (Index j = 0; j < p; ++j) {
    results.theta[job * p + j] = best.theta[j];
    results.variance[job * p + j] = covariance.matrix(j, j);
    results.roles[job * p + j] = static_cast<std::uint8_t>(search.at_best().roles[j]);
  }
  results.cost[job] = best.cost;
  results.wrss[job] = best.wrss;
  results.sigma[job] = covariance.sigma;
  results.cost_per_variance[job] = covariance.cost_per_variance;
  results.offset[job] = search.at_best().offset;
  results.pinned[job] = best.pinned;
  results.dof[job] = static_cast<std::int32_t>(search.at_best().dof);
  results.stiff[job] = best.stiff ? 1 : 0;
  put_matrix(results.covariance, job, p, covariance.matrix);
  put_matrix(results.factor, job, p, best.factor);
}

void put_assessment(const FitResults& results, Index job, Index p, const Assessment& assessment) {
  results.offset[job] = assessment.offset;
  std::ranges::copy(assessment.eigenvalues, results.eigenvalues.data() + job * p);
  results.hessian_error[job] = assessment.hessian.error;
  put_matrix(results.hessian, job, p, assessment.hessian.matrix);
  put_matrix(results.directions, job, p, assessment.directions);
  if (results.ladder.empty()) return;
  double* rung = &results.ladder[job * 2 * kLadderRungs];
  for (const auto& [step, error] : assessment.hessian.history) {
    *rung++ = step;
    *rung++ = error;
  }
}

Task fit_jobs(const Problem& problem, const FitJobs& jobs, const Resampler& resampler,
              const FitResults& results, EvaluationPort& port, Scheduler& scheduler) {
  const Index p = problem.parameters();
  const FitOptions options{jobs.methods, jobs.max_evaluations};
  DataSet data(problem);
  Vector scratch;
  Fitter fitter;
  Covariance covariance;
  Assessment assessment;
  port.data = &data;
  for (Index job = -1; scheduler.next_job(job);) {
    Status status = load(jobs, resampler, job, scratch, data);
    results.observations[job] = static_cast<std::int32_t>(data.count);
    if (status == Status::ok) {
      co_await fitter.fit(port, jobs.starts.row(job, p), jobs.held.row(job, p), options);
      status = fitter.status;
      results.evaluations[job] = static_cast<std::int32_t>(fitter.search.evaluations);
      results.failures[job] = static_cast<std::int32_t>(fitter.search.failures);
    }
    results.status[job] = static_cast<std::uint8_t>(status);
    if (status > Status::not_searched) continue;
    covariance.compute(fitter.search.best(), fitter.search.at_best(), problem);
    put_fit(results, job, fitter.search, covariance);
    if (jobs.hessian_tolerance == 0) continue;
    co_await assessment.assess(fitter.search, covariance.cost_per_variance, jobs.hessian_tolerance);
    put_assessment(results, job, p, assessment);
  }
}

}  // namespace

FitResults run_fits(const Problem& problem, const FitJobs& jobs, Scheduler& scheduler) {
  FitResults results = allocate(jobs, problem.parameters());
  const Resampler resampler(problem, jobs.resampling, jobs.starts, scheduler.heartbeat());
  scheduler.run(
      [&](Heartbeat beat) { return std::make_unique<ModelEvaluator>(problem, std::move(beat)); },
      [&](EvaluationPort& port, Scheduler& from) {
        return fit_jobs(problem, jobs, resampler, results, port, from);
      });
  return results;
}

}  // namespace pyident
