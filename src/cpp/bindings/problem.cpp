// The parts of a problem.
#include "bindings/bindings.hpp"
#include "noise/priors.hpp"

namespace pyident::bindings {
namespace {

// Generated code is known by its address alone.
template <class T>
void bind_kernel(Record<T>& record, const char* name, Kernel T::* member) {
  record.type.def_property(name, nullptr, [member](T& self, std::uintptr_t address) {
    self.*member = reinterpret_cast<Kernel>(address);  // NOLINT(performance-no-int-to-ptr)
  });
}

void bind_system(py::module_& module) {
  auto function =
      PYIDENT_RECORD(module, Function, size, row_start, state, parameter_row, parameter, by_time);
  bind_kernel(function, "value", &Function::value);
  bind_kernel(function, "derivative", &Function::derivative);
  PYIDENT_RECORD(module, Event, targets, values, adds, at_start, persistent, values_at_trigger);
  PYIDENT_RECORD(module, Lookback, covariate, source, target);
  auto system =
      PYIDENT_RECORD(module, System, states, slots, conditions_at, sides_at, derived_at, start, rhs,
                     lane_rhs, one_lane_rhs, stage_rhs, outputs, roots, timed, floors, resets,
                     events, lookbacks, forcing_terms, marker_count, may_run_empty);
  bind_kernel(system, "triggers", &System::triggers);
  bind_kernel(system, "forcing", &System::forcing);
  bind_kernel(system, "markers", &System::markers);
  bind_kernel(system, "gross_rates", &System::gross_rates);
  bind_kernel(system, "prepare", &System::prepare);
  bind_enum<Integrator>(module, "Integrator",
                        {{"auto", Integrator::automatic},
                         {"explicit", Integrator::dop853},
                         {"cvodes", Integrator::cvodes},
                         {"implicit", Integrator::implicit}});
  PYIDENT_RECORD(module, SolverOptions, method, rtol, atol, max_steps);
  PYIDENT_ENUM(module, Scale, linear, log, logit);
  PYIDENT_ENUM(module, Entry, nonlinear, linear, linear_in_log, sd);
  PYIDENT_RECORD(module, Space, lower, upper, scale, typical, entry);
}

void bind_table(py::module_& module) {
  PYIDENT_RECORD(module, Binding, theta_of_parameter, column_of_parameter, theta_of_column,
                 dynamic);
  PYIDENT_RECORD(module, Table, time, source_row, covariates, observed, sd, limits, input_sd,
                 first_experiment, first_row, conditions, from_steady_state, steady_group, bindings,
                 action_range, action_time, action_target, action_value, pin_row, pin_output);
}

void bind_noise(py::module_& module) {
  PYIDENT_ENUM(module, Distribution, normal, laplace, poisson, negative_binomial, binomial);
  PYIDENT_ENUM(module, Scope, row, experiment, all);
  PYIDENT_ENUM(module, Loss, squares, huber, soft_l1);
  PYIDENT_ENUM(module, CostForm, likelihood, sum_of_squares, concentrated);
  PYIDENT_RECORD(module, OutputNoise, distribution, log, power, relative, scaled, correlated,
                 censored);
  PYIDENT_RECORD(module, NoisyInput, scope, index, relative);
  PYIDENT_RECORD(module, Prior, theta, mean, sd, log, distribution, cauchy, power);
  PYIDENT_RECORD(module, NoiseModel, outputs, known, model_sd, inputs, diagonal, loss, cutoff,
                 priors)
      .type.def_property_readonly("robust", &NoiseModel::robust)
      .def_property_readonly("by_terms", &NoiseModel::by_terms)
      .def_property_readonly("censored", &NoiseModel::censored)
      .def_property_readonly("correlated", &NoiseModel::correlated)
      .def_property_readonly("takes_observed_information", &NoiseModel::takes_observed_information)
      .def_property_readonly("has_kinks", &NoiseModel::has_kinks)
      .def_property_readonly("form", &NoiseModel::form)
      .def("prior_rows", &prior_rows)
      .def("rise_of_squares", py::vectorize(&NoiseModel::rise_of_squares));
}

Problem make_problem(std::shared_ptr<System> system, SolverOptions solver, Table table,
                     NoiseModel noise, Vector slots, Space space) {
  table.rows = std::ssize(table.time);
  table.outputs = table.observed.shape().at(0);
  table.covariate_count = table.covariates.shape().at(0);
  table.condition_count = table.conditions.shape().at(1);
  const Index experiments = std::ssize(table.first_row) - 1;
  check(table.rows > 0 && experiments > 0, "the table is empty");
  check(table.sd.size() == table.observed.size(), "sd and observed differ in size");
  check(table.limits.size() == (noise.censored() ? 2 * table.sd.size() : 0),
        "limits has the wrong size");
  check(std::ssize(table.action_range) == 2 * experiments, "action_range has the wrong size");
  check(std::ssize(table.steady_group) == experiments, "steady_group has the wrong size");
  check(std::ssize(slots) == system->slots, "slots has the wrong size");
  check(std::ssize(space.typical) == space.size(), "typical has the wrong size");
  check(table.outputs * noise.layers() == system->outputs.size,
        "the table and the model differ in their outputs");
  return {std::move(system), solver,           std::move(table),
          std::move(noise),  std::move(slots), std::move(space)};
}

}  // namespace

void bind_problem(py::module_& module) {
  bind_system(module);
  bind_table(module);
  bind_noise(module);
  py::class_<Problem>(module, "Problem")
      .def(py::init(&make_problem))
      .def_property_readonly("rank_tolerance", &Problem::rank_tolerance);
}

}  // namespace pyident::bindings
