#include "run/fits.hpp"

#include "bindings/bindings.hpp"

namespace pyident::bindings {
namespace {

template <class T>
PerJob<T> per_job(const py::handle& value, Index width, Index count, Arrays& arrays) {
  const std::span<const T> values = arrays.view<T>(value);
  const Index size = std::ssize(values);
  check(size == 0 || size == width || size == width * count, "an array has the wrong size");
  return {values, width};
}

Resampling read_resampling(const py::dict& from, Arrays& arrays) {
  return {static_cast<Resample>(from["method"].cast<int>()),
          from["seed"].cast<std::uint64_t>(),
          from["scale"].cast<double>(),
          arrays.view<double>(from["fitted"]),
          arrays.view<double>(from["sd"]),
          arrays.view<double>(from["pool"]),
          arrays.view<std::int64_t>(from["pool_start"])};
}

// From a pyident.fitting.jobs.FitJobs.
FitJobs read_jobs(const Problem& problem, const py::handle& from, Arrays& arrays) {
  const Index p = problem.parameters();
  FitJobs jobs;
  const Index n = jobs.count = from.attr("count").cast<Index>();
  jobs.starts = per_job<double>(from.attr("starts"), p, n, arrays);
  jobs.held = per_job<std::uint8_t>(from.attr("held"), p, n, arrays);
  jobs.pins = per_job<double>(from.attr("pins"), 2, n, arrays);
  jobs.sets = per_job<std::int64_t>(from.attr("sets"), 1, n, arrays);
  for (const py::handle output : from.attr("observations")) {
    jobs.observations.push_back(per_job<double>(output, problem.table.rows, n, arrays));
  }
  if (const py::object plan = from.attr("resampling"); !plan.is_none()) {
    jobs.resampling = read_resampling(plan, arrays);
  }
  jobs.first_index = from.attr("first_index").cast<Index>();
  for (const py::handle method : from.attr("methods")) {
    jobs.options.methods.push_back(static_cast<Method>(method.cast<int>()));
  }
  jobs.options.max_evaluations = from.attr("max_evaluations").cast<Index>();
  jobs.hessian_tolerance = from.attr("hessian_tolerance").cast<double>();
  check(std::ssize(jobs.starts.values) >= p, "the starts are missing");
  return jobs;
}

FitResults allocate(const py::dict& out, Index n, Index p, bool assessed, bool matrices) {
  const auto counts = [&](const char* name) {
    const auto values = add_array<std::int32_t>(out, name, {n});
    std::ranges::fill(values, 0);
    return values;
  };
  FitResults results;
  results.theta = add_array<double>(out, "theta", {n, p});
  results.variance = add_array<double>(out, "variance", {n, p});
  results.roles = add_array<std::uint8_t>(out, "roles", {n, p});
  results.status = add_array<std::uint8_t>(out, "status", {n});
  results.stiff = add_array<std::uint8_t>(out, "stiff", {n});
  std::ranges::fill(results.roles, 0);
  std::ranges::fill(results.stiff, 0);
  results.cost = add_array<double>(out, "cost", {n});
  results.wrss = add_array<double>(out, "wrss", {n});
  results.sigma = add_array<double>(out, "sigma", {n});
  results.cost_per_variance = add_array<double>(out, "cost_per_variance", {n});
  results.offset = add_array<double>(out, "offset", {n});
  results.pinned = add_array<double>(out, "pinned", {n});
  results.observations = counts("observations");
  results.dof = counts("dof");
  results.evaluations = counts("evaluations");
  results.failures = counts("failures");
  if (matrices) {
    results.covariance = add_array<double>(out, "covariance", {n, p, p});
    results.factor = add_array<double>(out, "factor", {n, p, p});
  }
  if (assessed) {
    results.eigenvalues = add_array<double>(out, "eigenvalues", {n, p});
    results.hessian_error = add_array<double>(out, "hessian_error", {n});
  }
  if (assessed && matrices) {
    results.hessian = add_array<double>(out, "hessian", {n, p, p});
    results.directions = add_array<double>(out, "directions", {n, p, p});
    results.ladder = add_array<double>(out, "ladder", {n, kLadderRungs, 2});
  }
  return results;
}

py::dict fit(const OwnedProblem& owned, const py::object& description, Index workers,
             const py::object& progress) {
  const Problem& problem = owned.problem;
  Arrays arrays;
  const FitJobs jobs = read_jobs(problem, description, arrays);
  py::dict out;
  const FitResults results =
      allocate(out, jobs.count, problem.parameters(), jobs.hessian_tolerance > 0,
               description.attr("matrices").cast<bool>());
  Scheduler scheduler(jobs.count, workers, make_poll(progress));
  {
    const py::gil_scoped_release release;
    run_fits(problem, jobs, results, scheduler);
  }
  return out;
}

}  // namespace

void bind_fits(py::module_& module) { module.def("fit", &fit); }

}  // namespace pyident::bindings
