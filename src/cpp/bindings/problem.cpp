#include "bindings/bindings.hpp"

namespace pyident::bindings {
namespace {

template <class Enum>
Enum read_enum(const py::handle& value) {
  return static_cast<Enum>(value.cast<int>());
}

// From a pyident.problems.layout.Layout.
Table read_table(const py::handle& from, Arrays& arrays) {
  const auto numbers = [&](const char* name) { return arrays.view<double>(from.attr(name)); };
  const auto indices = [&](const char* name) { return arrays.view<std::int64_t>(from.attr(name)); };
  Table table;
  table.time = numbers("time");
  table.covariates = numbers("covariates");
  table.observed = numbers("observed");
  table.sd = numbers("sd");
  table.first_experiment = indices("first_experiment");
  table.first_row = indices("first_row");
  table.conditions = numbers("conditions");
  table.from_steady_state = arrays.view<std::uint8_t>(from.attr("from_steady_state"));
  table.action_range = indices("action_range");
  table.action_time = numbers("action_time");
  table.action_target = indices("action_target");
  table.action_value = numbers("action_value");
  std::tie(table.pin_output, table.pin_row) = from.attr("pin").cast<std::pair<Index, Index>>();

  table.rows = std::ssize(table.time);
  const Index experiments = std::ssize(table.first_row) - 1;
  check(table.rows > 0 && experiments > 0, "the table is empty");
  check(table.sd.size() == table.observed.size(), "sd and observed differ in size");
  check(std::ssize(table.action_range) == 2 * experiments, "action_range has the wrong size");
  table.outputs = std::ssize(table.observed) / table.rows;
  table.covariate_count = std::ssize(table.covariates) / table.rows;
  table.condition_count = std::ssize(table.conditions) / experiments;
  return table;
}

NoiseModel read_noise(const py::dict& from, Arrays& arrays) {
  NoiseModel noise;
  noise.relative = from["relative"].cast<Vector>();
  noise.power = from["power"].cast<Vector>();
  noise.log = from["log"].cast<std::vector<bool>>();
  noise.known = from["known"].cast<bool>();
  noise.model_sd = from["model_sd"].cast<bool>();
  noise.diagonal = from["diagonal"].cast<bool>();
  noise.loss = read_enum<Loss>(from["loss"]);
  noise.cutoff = from["cutoff"].cast<double>();
  noise.consistency = from["consistency"].cast<double>();
  for (const py::handle item : from["inputs"]) {
    const auto [scope, index, sd, relative] =
        item.cast<std::tuple<int, Index, py::object, double>>();
    noise.inputs.push_back({static_cast<Scope>(scope), index, arrays.view<double>(sd), relative});
  }
  for (const py::handle item : from["priors"]) {
    const auto [theta, mean, sd, log] = item.cast<std::tuple<Index, double, double, bool>>();
    noise.priors.push_back({theta, mean, sd, log});
  }
  return noise;
}

std::unique_ptr<OwnedProblem> make_problem(const py::kwargs& from) {
  auto owned = std::make_unique<OwnedProblem>();
  Problem& problem = owned->problem;
  problem.system = from["system"].cast<std::shared_ptr<System>>();
  problem.solver = {read_enum<Integrator>(from["integrator"]), from["rtol"].cast<double>(),
                    from["atol"].cast<double>(), from["max_steps"].cast<Index>()};
  problem.table = read_table(from["layout"], owned->arrays);
  problem.noise = read_noise(from["noise"], owned->arrays);
  problem.slots = from["slots"].cast<Vector>();
  using Indices = std::vector<int>;
  for (const py::handle item : from["bindings"]) {
    const auto [thetas, columns, owners, dynamic] =
        item.cast<std::tuple<Indices, Indices, Indices, Index>>();
    problem.bindings.push_back({thetas, columns, owners, dynamic});
  }
  problem.space.lower = from["lower"].cast<Vector>();
  problem.space.upper = from["upper"].cast<Vector>();
  for (const py::handle scale : from["scales"])
    problem.space.scale.push_back(read_enum<Scale>(scale));
  check(std::ssize(problem.slots) == problem.system->slots, "slots has the wrong size");
  check(problem.table.outputs * problem.noise.layers() == problem.system->outputs.size,
        "the table and the model differ in their outputs");
  return owned;
}

}  // namespace

void bind_problem(py::module_& module) {
  py::class_<OwnedProblem>(module, "Problem")
      .def(py::init(&make_problem))
      .def_property_readonly(
          "rank_tolerance", [](const OwnedProblem& self) { return self.problem.rank_tolerance(); });
}

}  // namespace pyident::bindings
