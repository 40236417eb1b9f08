#include "run/resampling.hpp"

#include <numeric>
#include <stdexcept>

#include "noise/priors.hpp"

namespace pyident {

Resampler::Resampler(const Problem& problem, const Resampling& plan, const Heartbeat& heartbeat)
    : problem_(problem), plan_(plan), pool_start_{0} {
  if (plan.method == Resample::none || plan.method == Resample::jackknife) return;
  if (std::ssize(plan.theta) != problem.parameters()) {
    throw std::invalid_argument("theta has the wrong shape");
  }
  const Table& table = problem.table;
  const Linearisation& model = model_.emplace(problem, plan.theta, true, true, heartbeat);
  in_table_order_.resize(model.output.size());
  std::iota(in_table_order_.begin(), in_table_order_.end(), 0);
  std::ranges::sort(in_table_order_, {},
                    [&](Index i) { return std::pair(model.output[i], model.position[i]); });
  if (plan.method != Resample::bootstrap) return;

  // Each output keeps its own residuals, centred, and enlarged for what the fit absorbed.
  const Array<double> residuals =
      Linearisation(problem, plan.theta, true, false, heartbeat).normal_scores();
  const double enlarge = std::sqrt(static_cast<double>(residuals.size()) /
                                   static_cast<double>(std::max<Index>(plan.dof, 1)));
  for (Index output = 0; output < table.outputs; ++output) {
    const auto own = residuals.subspan(pool_.size(), std::ranges::count(model.output, output));
    const double mean = std::reduce(own.begin(), own.end()) / static_cast<double>(own.size());
    for (const double r : own)
      pool_.push_back(plan.sigma > 0 ? (r - mean) * enlarge / plan.sigma : 0);
    pool_start_.push_back(std::ssize(pool_));
  }
}

double Resampler::draw_residual(RandomStream& random, Index first_output, Index end_output) const {
  const Index begin = pool_start_[first_output];
  return pool_[begin + random.below(pool_start_[end_output] - begin)];
}

void Resampler::perturb_inputs(RandomStream& random, DataSet& data) const {
  const Table& table = problem_.table;
  const bool bootstrap = plan_.method == Resample::bootstrap;
  for (const double* stated = table.input_sd.data();
       const NoisyInput& noisy : problem_.noise.inputs) {
    double error = 0;
    for (Index position = 0; position < std::ssize(data.experiments); ++position) {
      const Experiment& experiment = data.experiments[position];
      const Index readings = noisy.scope == Scope::row ? experiment.rows : 1;
      for (Index row = 0; row < readings; ++row) {
        if (noisy.scope != Scope::all || position == 0) {
          error = bootstrap ? draw_residual(random, 0, table.outputs) : random.normal();
        }
        double& value = data.input(noisy, position, row);
        value += plan_.sigma * error * noisy.sd(stated[experiment.first_row + row], value);
      }
    }
    stated += table.rows;
  }
}

// A prior's mean is an observation of its parameter, so it is drawn round θ as the others are.
void Resampler::redraw_priors(RandomStream& random, DataSet& data) const {
  for (Prior& prior : data.priors) {
    prior.mean = prior_mean_at(prior, plan_.theta[prior.theta], random.normal());
  }
}

void Resampler::load(Index index, Vector& scratch, DataSet& data) const {
  const Table& table = problem_.table;
  RandomStream random(plan_.seed, index);
  scratch.assign(table.observed.begin(), table.observed.end());
  if (!model_) {
    for (Index observation = 0; double& value : scratch) {
      if (!std::isnan(value) && observation++ == index) value = kNaN;
    }
    return data.load(0, scratch.data(), table.rows);
  }
  const bool bootstrap = plan_.method == Resample::bootstrap;
  Vector values(in_table_order_.size());
  for (const Index i : in_table_order_) {
    const Index output = model_->output[i];
    values[i] =
        plan_.sigma * (bootstrap ? draw_residual(random, output, output + 1) : random.normal());
  }
  model_->draw(values);
  for (const Index i : in_table_order_)
    scratch[model_->output[i] * table.rows + model_->position[i]] = values[i];
  data.load(0, scratch.data(), table.rows);
  perturb_inputs(random, data);
  redraw_priors(random, data);
}

}  // namespace pyident
