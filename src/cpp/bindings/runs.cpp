// What can be computed from a problem: fits, points and a linearisation.
#include "assess/checks.hpp"
#include "bindings/bindings.hpp"
#include "objective/linearisation.hpp"
#include "run/fits.hpp"
#include "run/points.hpp"

namespace pyident::bindings {
namespace {

// Calls compute(scheduler) without the GIL.
template <class Compute>
auto schedule(const Problem& problem, Index jobs, Index workers, const py::object& progress,
              Compute compute) {
  Scheduler scheduler(jobs, problem.system->thread_safe ? workers : 1, make_poll(progress));
  const py::gil_scoped_release release;
  return compute(scheduler);
}

FitResults fit(const Problem& problem, const FitJobs& jobs, Index workers,
               const py::object& progress) {
  const auto check_rows = [&](const auto& array, Index width, bool needed) {
    const Index size = std::ssize(array);
    check((size == 0 && !needed) || size == width || size == width * jobs.count,
          "an array has the wrong size");
  };
  check_rows(jobs.starts, problem.parameters(), true);
  check_rows(jobs.held, problem.parameters(), false);
  check_rows(jobs.user_start, problem.parameters(), false);
  check_rows(jobs.pins, 2, false);
  const Scouting& scouting = jobs.scouting;
  check_rows(jobs.to_beat, 1, false);
  check_rows(jobs.redrawn, problem.parameters(), scouting.descents > 0);
  for (const Vector* each :
       {&scouting.given, &scouting.quicker, &scouting.least, &scouting.greatest}) {
    check_rows(*each, problem.parameters(), scouting.descents > 0);
  }
  for (const auto& output : jobs.observations) check_rows(output, problem.table.rows, true);
  check(jobs.sets.empty() || std::ssize(jobs.sets) == jobs.count, "sets has the wrong size");
  return schedule(problem, jobs.count, workers, progress,
                  [&](Scheduler& scheduler) { return run_fits(problem, jobs, scheduler); });
}

PointResults evaluate(const Problem& problem, const PointJobs& jobs, Index workers,
                      const py::object& progress) {
  const auto& shape = jobs.points.shape();
  check(shape.size() == 2 && shape[1] == problem.parameters(), "points has the wrong shape");
  return schedule(problem, shape[0], workers, progress,
                  [&](Scheduler& scheduler) { return evaluate_points(problem, jobs, scheduler); });
}

auto linearise(const Problem& problem, const Vector& theta, bool sensitivities, bool planned) {
  check(std::ssize(theta) == problem.parameters(), "theta has the wrong size");
  return schedule(problem, 1, 1, py::none(), [&](Scheduler& scheduler) {
    return std::make_unique<Linearisation>(problem, theta, sensitivities, planned,
                                           scheduler.heartbeat());
  });
}

void bind_fits(py::module_& module) {
  bind_enum<Status>(
      module, "Status",
      {{"converged", Status::ok},
       PYIDENT_EACH(PYIDENT_MEMBER, Status, stalled, out_of_evaluations, not_searched, not_finite,
                    bad_noise, too_many_steps, step_too_small, endless_switching, no_steady_state,
                    bad_data, too_few_observations)});
  PYIDENT_ENUM(module, Role, free, held, at_lower, at_upper, no_effect, compensated);
  bind_enum<Method>(module, "Method",
                    {{"auto", Method::automatic},
                     PYIDENT_EACH(PYIDENT_MEMBER, Method, lm, simplex, plain_simplex, bfgs)});
  PYIDENT_ENUM(module, Check, integration, jump, run_off, other_starts, chi_square, lack_of_fit,
               serial_correlation, trend, unequal_noise, constant, outlier, noise_shape,
               noise_memory, shared_error, prior_conflict, exact_values, shared_start, short_series,
               input_conflict);
  PYIDENT_ENUM(module, Resample, none, parametric, bootstrap, jackknife);
  PYIDENT_RECORD(module, Resampling, method, seed, sigma, dof, theta);
  PYIDENT_RECORD(module, Scouting, descents, seed, given, quicker, least, greatest);
  PYIDENT_RECORD(module, FitJobs, count, starts, held, pins, sets, observations, resampling,
                 first_index, methods, max_evaluations, hessian_tolerance, matrices, tightens,
                 smooth, user_start, scouting, redrawn, to_beat, seconds);
  PYIDENT_RECORD(module, FitResults, theta, variance, roles, status, cost, wrss, sigma,
                 cost_per_variance, offset, pinned, observations, dof, evaluations, failures, stiff,
                 covariance, factor, tolerance_factor, eigenvalues, hessian_error, checks, culprits,
                 cure, better, regular_elsewhere, hessian, directions, ladder);
  module.def("fit", &fit);
}

void bind_points(py::module_& module) {
  PYIDENT_RECORD(module, Failure, experiment, row, output, time, states);
  PYIDENT_RECORD(module, PointJobs, points, sensitivities, source_rows, tight, independent,
                 adjoint);
  PYIDENT_RECORD(module, PointResults, status, cost, wrss, gradient, adjoint, values, failures);
  module.def("evaluate", &evaluate);
}

}  // namespace

#define PYIDENT_READ(Type, name) add_field(type, #name, get_field<Type, &Type::name>);

void bind_runs(py::module_& module) {
  bind_fits(module);
  bind_points(module);
  py::class_<Linearisation> type(module, "Linearisation");
  type.def(py::init(&linearise), py::keep_alive<1, 2>());
  PYIDENT_EACH(PYIDENT_READ, Linearisation, status, has_values, output, row, experiment, position,
               is_log, observed, fitted, jacobian, sd, residuals, weighting_bias, censoring,
               spacing)
  type.def("whiten", &Linearisation::whiten);
  type.def("normal_scores", &Linearisation::normal_scores);
  type.def("quantiles", &Linearisation::quantiles);
  type.def("log_likelihood", &Linearisation::log_likelihood);
}

}  // namespace pyident::bindings
