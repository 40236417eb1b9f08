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
  Record<Function> function(module, "Function");
  bind_kernel(function, "value", &Function::value);
  bind_kernel(function, "derivative", &Function::derivative);
  function.field("size", &Function::size)
      .field("row_start", &Function::row_start)
      .field("state", &Function::state)
      .field("parameter_row", &Function::parameter_row)
      .field("parameter", &Function::parameter)
      .field("by_time", &Function::by_time);
  Record<System> system(module, "System");
  bind_kernel(system, "prepare", &System::prepare);
  system.field("states", &System::states)
      .field("slots", &System::slots)
      .field("conditions_at", &System::conditions_at)
      .field("sides_at", &System::sides_at)
      .field("derived_at", &System::derived_at)
      .field("start", &System::start)
      .field("rhs", &System::rhs)
      .field("lane_rhs", &System::lane_rhs)
      .field("outputs", &System::outputs)
      .field("roots", &System::roots)
      .field("timed", &System::timed)
      .field("resets", &System::resets);
  bind_enum<Integrator>(module, "Integrator",
                        {{"auto", Integrator::automatic},
                         {"explicit", Integrator::dop853},
                         {"cvodes", Integrator::cvodes}});
  Record<SolverOptions>(module, "SolverOptions")
      .field("method", &SolverOptions::method)
      .field("rtol", &SolverOptions::rtol)
      .field("atol", &SolverOptions::atol)
      .field("max_steps", &SolverOptions::max_steps);
  bind_enum<Scale>(module, "Scale",
                   {{"linear", Scale::linear}, {"log", Scale::log}, {"logit", Scale::logit}});
  Record<Space>(module, "Space")
      .field("lower", &Space::lower)
      .field("upper", &Space::upper)
      .field("scale", &Space::scale);
}

void bind_table(py::module_& module) {
  Record<Binding>(module, "Binding")
      .field("theta_of_parameter", &Binding::theta_of_parameter)
      .field("column_of_parameter", &Binding::column_of_parameter)
      .field("theta_of_column", &Binding::theta_of_column)
      .field("dynamic", &Binding::dynamic);
  Record<Table>(module, "Table")
      .field("time", &Table::time)
      .field("source_row", &Table::source_row)
      .field("covariates", &Table::covariates)
      .field("observed", &Table::observed)
      .field("sd", &Table::sd)
      .field("input_sd", &Table::input_sd)
      .field("first_experiment", &Table::first_experiment)
      .field("first_row", &Table::first_row)
      .field("conditions", &Table::conditions)
      .field("from_steady_state", &Table::from_steady_state)
      .field("bindings", &Table::bindings)
      .field("action_range", &Table::action_range)
      .field("action_time", &Table::action_time)
      .field("action_target", &Table::action_target)
      .field("action_value", &Table::action_value)
      .field("pin_row", &Table::pin_row)
      .field("pin_output", &Table::pin_output);
}

void bind_noise(py::module_& module) {
  bind_enum<Distribution>(module, "Distribution", {{"normal", Distribution::normal}});
  bind_enum<Scope>(module, "Scope",
                   {{"row", Scope::row}, {"experiment", Scope::experiment}, {"all", Scope::all}});
  bind_enum<Loss>(module, "Loss",
                  {{"squares", Loss::squares}, {"huber", Loss::huber}, {"soft_l1", Loss::soft_l1}});
  bind_enum<CostForm>(module, "CostForm",
                      {{"likelihood", CostForm::likelihood},
                       {"sum_of_squares", CostForm::sum_of_squares},
                       {"concentrated", CostForm::concentrated}});
  Record<OutputNoise>(module, "OutputNoise")
      .field("distribution", &OutputNoise::distribution)
      .field("log", &OutputNoise::log)
      .field("power", &OutputNoise::power)
      .field("relative", &OutputNoise::relative);
  Record<NoisyInput>(module, "NoisyInput")
      .field("scope", &NoisyInput::scope)
      .field("index", &NoisyInput::index)
      .field("relative", &NoisyInput::relative);
  Record<Prior>(module, "Prior")
      .field("theta", &Prior::theta)
      .field("mean", &Prior::mean)
      .field("sd", &Prior::sd)
      .field("log", &Prior::log);
  Record<NoiseModel>(module, "NoiseModel")
      .field("outputs", &NoiseModel::outputs)
      .field("known", &NoiseModel::known)
      .field("model_sd", &NoiseModel::model_sd)
      .field("inputs", &NoiseModel::inputs)
      .field("diagonal", &NoiseModel::diagonal)
      .field("loss", &NoiseModel::loss)
      .field("cutoff", &NoiseModel::cutoff)
      .field("priors", &NoiseModel::priors)
      .type.def_property_readonly("robust", &NoiseModel::robust)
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
  check(std::ssize(table.action_range) == 2 * experiments, "action_range has the wrong size");
  check(std::ssize(slots) == system->slots, "slots has the wrong size");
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
