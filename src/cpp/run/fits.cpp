#include "run/fits.hpp"

#include "assess/accuracy.hpp"
#include "assess/assessment.hpp"
#include "assess/information.hpp"
#include "objective/model_evaluator.hpp"

namespace pyident {
namespace {

// More than the Hessian's ladder can have.
constexpr Index kLadderRungs = 24;
// After this many evaluations, the two of a check on the integration add about a tenth.
constexpr Index kLongSearch = 25;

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
    to.tolerance_factor = {{n}, 1};
  }
  if (jobs.hessian_tolerance == 0) return to;
  to.eigenvalues = {{n, p}, kNaN};
  to.hessian_error = {{n}, kNaN};
  to.checks = {{n, kChecks, 2}, std::numeric_limits<float>::quiet_NaN()};
  if (jobs.matrices) {
    to.culprits = {{n, kChecks}, -1};
    to.cure = {{n}, 1};
    to.better = {{n, p}, kNaN};
    to.regular_elsewhere = {{n}, 0};
    for (auto* each : {&to.hessian, &to.directions}) *each = {{n, p, p}, kNaN};
    to.ladder = {{n, kLadderRungs, 2}, kNaN};
  }
  return to;
}

// Job's matrix in an array of them, with zeros in its first `rows` × `columns`.
struct MatrixOfJob {
  MatrixOfJob(const Array<double>& array, Index job, Index p, Index rows, Index columns)
      : values(array.data() + job * p * p), p(p) {
    for (Index j = 0; j < columns; ++j) std::fill_n(&(*this)(0, j), rows, 0.0);
  }
  double& operator()(Index i, Index j) const { return values[j * p + i]; }

  double* values;
  Index p;
};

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

// The data sets of a batch share their draws, so that none depends on its place among the others.
Errand errand_of(const FitJobs& jobs, Index job, Index p) {
  const bool in_batch = jobs.to_beat.empty();
  return {jobs.starts.row(job, p), jobs.redrawn.row(job, p),
          in_batch ? kInfinity : jobs.to_beat.row(job, 1)[0],
          in_batch ? 0 : jobs.first_index + job};
}

void put_fit(const FitResults& results, Index job, const Search& search,
             const Covariance& covariance, const Point& informed) {
  const Point& best = search.best();
  const Index p = std::ssize(best.theta);
  for (Index j = 0; j < p; ++j) {
    results.theta[job * p + j] = best.theta[j];
    results.variance[job * p + j] = covariance.matrix(j, j);
    results.roles[job * p + j] = static_cast<std::uint8_t>(search.at_best().roles[j]);
  }
  results.cost[job] = best.cost;
  results.wrss[job] = informed.wrss;
  results.sigma[job] = covariance.sigma;
  results.cost_per_variance[job] = covariance.cost_per_variance;
  results.offset[job] = search.at_best().offset;
  results.pinned[job] = best.pinned;
  results.dof[job] = static_cast<std::int32_t>(search.at_best().dof);
  results.stiff[job] = best.stiff ? 1 : 0;
  if (results.factor.empty()) return;
  std::copy_n(covariance.matrix.data(), p * p, results.covariance.data() + job * p * p);
  const MatrixOfJob factor(results.factor, job, p, p, p);
  for (Index j = 0; j < p; ++j) {
    std::ranges::copy(informed.factor.column(j), &factor(informed.factor.first(j), j));
  }
  results.tolerance_factor[job] = search.port->data->tolerance_factor;
}

void put_assessment(const FitResults& results, Index job, Index p, const Estimate& estimate,
                    const Assessment& assessment) {
  std::ranges::copy(assessment.eigenvalues, results.eigenvalues.data() + job * p);
  results.hessian_error[job] = assessment.hessian.error;
  for (Index at = job * kChecks; const Finding& finding : assessment.findings) {
    results.checks[2 * at] = static_cast<float>(finding.figure);
    results.checks[2 * at + 1] = static_cast<float>(finding.limit);
    if (!results.culprits.empty())
      results.culprits[at] = static_cast<std::int32_t>(finding.culprit);
    ++at;
  }
  if (results.ladder.empty()) return;
  std::ranges::copy(assessment.other_starts.better, results.better.data() + job * p);
  results.regular_elsewhere[job] = assessment.other_starts.regular_elsewhere ? 1 : 0;
  const Index size = assessment.hessian.matrix.rows();
  const MatrixOfJob hessian(results.hessian, job, p, size, size);
  assessment.hessian.for_each_entry([&](Index i, Index j, double entry) { hessian(i, j) = entry; });
  const MatrixOfJob directions(results.directions, job, p, p, estimate.directions.columns());
  for (Index k = 0; k < estimate.directions.columns(); ++k) {
    estimate.directions.for_entries(k, [&](Index j, double change) { directions(j, k) = change; });
  }
  double* rung = &results.ladder[job * 2 * kLadderRungs];
  for (const auto& [step, error] : assessment.hessian.history) {
    *rung++ = step;
    *rung++ = error;
  }
}

// The signs of too coarse an integration; or a search beside which a check costs little.
bool deserves_check(const Fitter& fitter, const FitJobs& jobs) {
  const Stationarity& local = fitter.search.at_best();
  return fitter.status != Status::ok || jobs.methods.empty() ||
         local.residual_sd <= local.noise / kConvergedOffset ||
         fitter.search.evaluations >= kLongSearch;
}

Task fit_jobs(const Problem& problem, const FitJobs& jobs, const Resampler& resampler,
              const FitResults& results, EvaluationPort& port, Scheduler& scheduler) {
  using enum Accuracy::Independent;
  const Index p = problem.parameters();
  const bool assesses = jobs.hessian_tolerance > 0;
  const bool scouts = jobs.scouting.descents > 0;
  // Refits are wanted for their costs or their estimates alone.
  const bool informs = Information::is_needed(problem.noise) && jobs.held.empty() &&
                       jobs.resampling.method == Resample::none &&
                       !(scouts && jobs.methods.empty());
  FitOptions options{jobs.methods};
  DataSet data(problem);
  Vector scratch;
  Fitter fitter;
  Scout scout;
  Covariance covariance;
  Estimate estimate;
  Information information;
  Accuracy accuracy;
  Assessment assessment;
  port.data = &data;
  if (jobs.max_evaluations > 0)
    scout.search.limit = jobs.max_evaluations / (jobs.methods.empty() ? 1 : 2);
  if (std::isfinite(jobs.seconds)) {
    fitter.search.is_late =
        scout.search.is_late = [&] { return scheduler.seconds() > jobs.seconds; };
  }
  for (Index job = -1; scheduler.next_job(job);) {
    Status status = load(jobs, resampler, job, scratch, data);
    results.observations[job] = static_cast<std::int32_t>(data.count);
    data.tolerance_factor = 1;
    options.max_evaluations = jobs.max_evaluations;
    std::span<const double> start = jobs.starts.row(job, p);
    if (scouts && status == Status::ok) {
      co_await scout.explore(port, data, jobs.scouting, errand_of(jobs, job, p));
      start = scout.lowest.theta;
      results.evaluations[job] = static_cast<std::int32_t>(scout.search.evaluations);
      if (jobs.max_evaluations > 0) options.max_evaluations -= scout.search.evaluations;
      if (scout.lowest.status > Status::not_searched) status = scout.lowest.status;
    }
    const std::span<const double> user_start = scouts ? start : jobs.user_start.row(job, p);
    for (bool fits = status == Status::ok; fits;) {
      co_await fitter.fit(port, start, jobs.held.row(job, p), options);
      status = fitter.status;
      results.evaluations[job] += static_cast<std::int32_t>(fitter.search.evaluations);
      results.failures[job] += static_cast<std::int32_t>(fitter.search.failures);
      if (status > Status::not_searched) break;
      covariance.compute(fitter.search.best(), fitter.search.at_best(), problem);
      const bool may_tighten = jobs.tightens && data.tolerance_factor == 1 &&
                               results.evaluations[job] != jobs.max_evaluations;
      const bool checks =
          problem.integrated() && (assesses || (may_tighten && deserves_check(fitter, jobs)));
      if (checks || assesses || informs) co_await estimate.prepare(fitter.search, covariance);
      if (checks)
        co_await accuracy.check(estimate, !assesses ? nothing : (jobs.matrices ? method : steps));
      fits = checks && may_tighten && accuracy.cure < 1;
      if (!fits) break;
      data.tolerance_factor = accuracy.cure;
      start = estimate.point.theta;
      if (jobs.max_evaluations > 0)
        options.max_evaluations = jobs.max_evaluations - results.evaluations[job];
    }
    results.status[job] = static_cast<std::uint8_t>(status);
    if (status > Status::not_searched) continue;
    if (informs) {
      Index spare =
          jobs.max_evaluations > 0 ? jobs.max_evaluations - results.evaluations[job] : 2 * p;
      co_await information.compute(estimate, covariance, spare);
      results.evaluations[job] += static_cast<std::int32_t>(spare);
    }
    put_fit(results, job, fitter.search, covariance,
            informs ? information.point : fitter.search.best());
    if (!assesses) continue;
    co_await assessment.assess(estimate,
                               {jobs.hessian_tolerance, jobs.matrices, jobs.smooth, user_start});
    assessment.findings.of(Check::integration) = accuracy.finding;
    // A loose integration has a minimum of its own.
    results.offset[job] = std::max(results.offset[job], accuracy.offset);
    if (jobs.matrices) results.cure[job] = accuracy.cure;
    put_assessment(results, job, p, estimate, assessment);
  }
}

}  // namespace

FitResults run_fits(const Problem& problem, const FitJobs& jobs, Scheduler& scheduler) {
  FitResults results = allocate(jobs, problem.parameters());
  const Resampler resampler(problem, jobs.resampling, scheduler.heartbeat());
  scheduler.run(
      [&](Heartbeat beat) { return std::make_unique<ModelEvaluator>(problem, std::move(beat)); },
      [&](EvaluationPort& port, Scheduler& from) {
        return fit_jobs(problem, jobs, resampler, results, port, from);
      });
  return results;
}

}  // namespace pyident
