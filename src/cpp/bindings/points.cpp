#include "run/points.hpp"

#include "bindings/bindings.hpp"

namespace pyident::bindings {
namespace {

py::dict evaluate(const OwnedProblem& owned, const Array<double>& points, bool sensitivities,
                  bool values, bool tight, Index workers, const py::object& progress) {
  const Problem& problem = owned.problem;
  const Index p = problem.parameters();
  check(points.ndim() == 2 && points.shape(1) == p, "points has the wrong shape");
  const Index n = points.shape(0);
  py::dict out;
  PointResults results;
  results.status = add_array<std::uint8_t>(out, "status", {n});
  results.cost = add_array<double>(out, "cost", {n});
  results.wrss = add_array<double>(out, "wrss", {n});
  results.with_sensitivities = sensitivities;
  if (sensitivities) results.gradient = add_array<double>(out, "gradient", {n, p});
  if (values) {
    results.values = add_array<double>(out, "values",
                                       {n, problem.table.outputs, problem.noise.layers(),
                                        sensitivities ? 1 + p : 1, problem.table.rows});
    std::ranges::fill(results.values, kNaN);
    results.failures.resize(n);
  }
  Scheduler scheduler(n, workers, make_poll(progress));
  {
    const py::gil_scoped_release release;
    evaluate_points(problem, {points.data(), static_cast<std::size_t>(n * p)}, tight, results,
                    scheduler);
  }
  py::list failures;
  for (const Failure& f : results.failures) {
    failures.append(py::make_tuple(f.experiment, f.row, f.output, f.time, f.states));
  }
  out["failures"] = failures;
  return out;
}

}  // namespace

void bind_points(py::module_& module) { module.def("evaluate", &evaluate); }

}  // namespace pyident::bindings
