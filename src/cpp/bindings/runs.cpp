// What can be computed from a problem: fits, points and a linearisation.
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
  check_rows(jobs.pins, 2, false);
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
  bind_enum<Status>(module, "Status",
                    {{"converged", Status::ok},
                     {"stalled", Status::stalled},
                     {"out_of_evaluations", Status::out_of_evaluations},
                     {"not_searched", Status::not_searched},
                     {"not_finite", Status::not_finite},
                     {"bad_noise", Status::bad_noise},
                     {"too_many_steps", Status::too_many_steps},
                     {"step_too_small", Status::step_too_small},
                     {"endless_switching", Status::endless_switching},
                     {"no_steady_state", Status::no_steady_state},
                     {"bad_data", Status::bad_data},
                     {"too_few_observations", Status::too_few_observations}});
  bind_enum<Role>(module, "Role",
                  {{"free", Role::free},
                   {"held", Role::held},
                   {"at_lower", Role::at_lower},
                   {"at_upper", Role::at_upper},
                   {"no_effect", Role::no_effect},
                   {"compensated", Role::compensated}});
  bind_enum<Method>(module, "Method",
                    {{"auto", Method::automatic},
                     {"lm", Method::lm},
                     {"simplex", Method::simplex},
                     {"plain_simplex", Method::plain_simplex},
                     {"bfgs", Method::bfgs}});
  bind_enum<Resample>(module, "Resample",
                      {{"none", Resample::none},
                       {"parametric", Resample::parametric},
                       {"bootstrap", Resample::bootstrap},
                       {"jackknife", Resample::jackknife}});
  Record<Resampling>(module, "Resampling")
      .field("method", &Resampling::method)
      .field("seed", &Resampling::seed)
      .field("sigma", &Resampling::sigma)
      .field("dof", &Resampling::dof);
  Record<FitJobs>(module, "FitJobs")
      .field("count", &FitJobs::count)
      .field("starts", &FitJobs::starts)
      .field("held", &FitJobs::held)
      .field("pins", &FitJobs::pins)
      .field("sets", &FitJobs::sets)
      .field("observations", &FitJobs::observations)
      .field("resampling", &FitJobs::resampling)
      .field("first_index", &FitJobs::first_index)
      .field("methods", &FitJobs::methods)
      .field("max_evaluations", &FitJobs::max_evaluations)
      .field("hessian_tolerance", &FitJobs::hessian_tolerance)
      .field("matrices", &FitJobs::matrices);
  Record<FitResults>(module, "FitResults")
      .field("theta", &FitResults::theta)
      .field("variance", &FitResults::variance)
      .field("roles", &FitResults::roles)
      .field("status", &FitResults::status)
      .field("cost", &FitResults::cost)
      .field("wrss", &FitResults::wrss)
      .field("sigma", &FitResults::sigma)
      .field("cost_per_variance", &FitResults::cost_per_variance)
      .field("offset", &FitResults::offset)
      .field("pinned", &FitResults::pinned)
      .field("observations", &FitResults::observations)
      .field("dof", &FitResults::dof)
      .field("evaluations", &FitResults::evaluations)
      .field("failures", &FitResults::failures)
      .field("stiff", &FitResults::stiff)
      .field("covariance", &FitResults::covariance)
      .field("factor", &FitResults::factor)
      .field("eigenvalues", &FitResults::eigenvalues)
      .field("hessian_error", &FitResults::hessian_error)
      .field("hessian", &FitResults::hessian)
      .field("directions", &FitResults::directions)
      .field("ladder", &FitResults::ladder);
  module.def("fit", &fit);
}

void bind_points(py::module_& module) {
  Record<Failure>(module, "Failure")
      .field("experiment", &Failure::experiment)
      .field("row", &Failure::row)
      .field("output", &Failure::output)
      .field("time", &Failure::time)
      .field("states", &Failure::states);
  Record<PointJobs>(module, "PointJobs")
      .field("points", &PointJobs::points)
      .field("sensitivities", &PointJobs::sensitivities)
      .field("source_rows", &PointJobs::source_rows)
      .field("tight", &PointJobs::tight);
  Record<PointResults>(module, "PointResults")
      .field("status", &PointResults::status)
      .field("cost", &PointResults::cost)
      .field("wrss", &PointResults::wrss)
      .field("gradient", &PointResults::gradient)
      .field("values", &PointResults::values)
      .field("failures", &PointResults::failures);
  module.def("evaluate", &evaluate);
}

}  // namespace

void bind_runs(py::module_& module) {
  bind_fits(module);
  bind_points(module);
  py::class_<Linearisation>(module, "Linearisation")
      .def(py::init(&linearise), py::keep_alive<1, 2>())
      .def_readonly("status", &Linearisation::status)
      .def_readonly("has_values", &Linearisation::has_values)
      .def_readonly("output", &Linearisation::output)
      .def_readonly("row", &Linearisation::row)
      .def_readonly("experiment", &Linearisation::experiment)
      .def_readonly("position", &Linearisation::position)
      .def_readonly("is_log", &Linearisation::is_log)
      .def_readonly("observed", &Linearisation::observed)
      .def_readonly("fitted", &Linearisation::fitted)
      .def_readonly("jacobian", &Linearisation::jacobian)
      .def_readonly("sd", &Linearisation::sd)
      .def_readonly("residuals", &Linearisation::residuals)
      .def("whiten", &Linearisation::whiten)
      .def("log_likelihood", &Linearisation::log_likelihood);
}

}  // namespace pyident::bindings
