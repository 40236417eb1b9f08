#include "run/resampling.hpp"

namespace pyident {
namespace {

// A draw with variance 1, from the residuals of outputs `first` to before `last` for a bootstrap.
double draw(const Resampling& plan, RandomStream& random, Index first, Index last) {
  if (plan.method == Resample::parametric) return random.normal();
  const Index begin = plan.pool_start[first];
  return plan.pool[begin + random.below(plan.pool_start[last] - begin)];
}

void perturb_inputs(const Resampling& plan, RandomStream& random, DataSet& data) {
  const Problem& problem = data.problem();
  for (const NoisyInput& noisy : problem.noise.inputs) {
    double error = 0;
    for (Index position = 0; position < std::ssize(data.experiments); ++position) {
      const Experiment& experiment = data.experiments[position];
      const Index readings = noisy.scope == Scope::row ? experiment.rows : 1;
      for (Index row = 0; row < readings; ++row) {
        if (noisy.scope != Scope::all || position == 0) {
          error = plan.scale * draw(plan, random, 0, problem.table.outputs);
        }
        double& value = data.input(noisy, position, row);
        value += error * (noisy.sd[experiment.first_row + row] + noisy.relative * std::abs(value));
      }
    }
  }
}

}  // namespace

void resample(const Resampling& plan, Index index, Vector& scratch, DataSet& data) {
  const Problem& problem = data.problem();
  const Table& table = problem.table;
  RandomStream random(plan.seed, index);
  scratch.assign(table.observed.begin(), table.observed.end());
  Index observation = 0;
  for (Index output = 0; output < table.outputs; ++output) {
    for (Index at = output * table.rows; at < (output + 1) * table.rows; ++at) {
      if (std::isnan(scratch[at])) continue;
      if (plan.method == Resample::jackknife) {
        if (observation++ == index) scratch[at] = kNaN;
        continue;
      }
      const double value = plan.fitted[at] + plan.sd[at] * draw(plan, random, output, output + 1);
      scratch[at] = problem.noise.log[output] ? std::exp(value) : value;
    }
  }
  data.load(0, scratch.data(), table.rows);
  if (plan.method != Resample::jackknife) perturb_inputs(plan, random, data);
}

}  // namespace pyident
