#include "objective/adjoint_gradient.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "integrate/stepper.hpp"
#include "noise/priors.hpp"

namespace pyident {
namespace {

// On the tapes of all experiments together.
constexpr std::size_t kMostBytes = std::size_t{1} << 30U;
// A run backwards costs about as much as so many forward sensitivities in CVODES, and more for each
// sampling time, where it starts again. Measured on chains of 25 to 110 reactions, and rounded up.
constexpr Index kColumnsForRun = 30;
constexpr Index kColumnsForSample = 2;

std::span<const double> times_of(const DataSet& data, const Experiment& experiment) {
  return std::span(data.time).subspan(experiment.first_group * kLanes, experiment.rows);
}

}  // namespace

bool adjoint_applies(const DataSet& data) {
  const Problem& problem = data.problem();
  const auto settles = [&](const Experiment& each) {
    return each.rows > 0 && (problem.table.from_steady_state[each.index] != 0 ||
                             times_of(data, each).back() == kInfinity);
  };
  return problem.integrated() && problem.solver.method != Integrator::dop853 &&
         problem.system->lookbacks.empty() && problem.system->resets.empty() &&
         !problem.noise.ties_cells() && data.pin_cell < 0 &&
         std::ranges::none_of(data.experiments, settles);
}

bool adjoint_pays(const DataSet& data) {
  Index gain = 0;
  for (const Experiment& each : data.experiments) {
    if (each.rows == 0) continue;
    gain += data.problem().binding(each.index).dynamic - kColumnsForRun;
    for (double last = 0; const double time : times_of(data, each)) {
      if (time != std::exchange(last, time)) gain -= kColumnsForSample;
    }
  }
  return gain > 0 && !suits_radau(*data.problem().system);
}

AdjointGradient::AdjointGradient(const DataSet& data, Heartbeat heartbeat)
    : data_(data),
      problem_(data.problem()),
      tapes_(data.experiments.size()),
      whitening_(problem_.noise),
      adjoint_(problem_, std::move(heartbeat)) {
  for (Tape& tape : tapes_) tape.most_bytes = kMostBytes / tapes_.size();
  point_.prediction = &prediction_;
  point_.tapes = tapes_.data();
}

bool AdjointGradient::compute(std::span<double> gradient) {
  if (point_.status != Status::ok || !std::ranges::all_of(tapes_, &Tape::usable)) return false;
  std::ranges::fill(gradient, 0);
  for (const Prior& prior : data_.priors) {
    const Term term = prior_term(prior, point_.theta[prior.theta], point_.for_search);
    gradient[prior.theta] -= 2 * term.residual * term.by_mean;
  }
  differentiate_cost();
  std::vector<Adjoint::Run> runs;
  double size = 0;
  for (Index position = 0; position < std::ssize(tapes_); ++position) {
    if (data_.experiments[position].rows == 0) continue;
    runs.push_back(differentiate_outputs(position, gradient, size));
  }
  const auto succeeds = [&](const Adjoint::Run& run) {
    return adjoint_.add_gradient(run, point_.theta, size, gradient);
  };
  return size > 0 && size < kInfinity && std::ranges::all_of(runs, succeeds) &&
         std::ranges::all_of(gradient, [](double each) { return std::isfinite(each); });
}

// The gradient is -2·Jᵀr, and each row belongs to one cell. So the rows for a parameter that moves
// all the cells of one layer alike have the derivative by each of them.
void AdjointGradient::differentiate_cost() {
  const Index layers = problem_.noise.layers();
  const Index cells = prediction_.cells;
  Prediction moved{.columns = 1 + layers, .cells = cells};
  moved.values.assign(layers * moved.columns * cells, 0);
  for (Index layer = 0; layer < layers; ++layer) {
    std::copy_n(prediction_.at(layer, 0), cells, moved.at(layer, 0));
    std::fill_n(moved.at(layer, 1 + layer), cells, 1.0);
  }
  whitening_.apply(data_, moved, problem_.solver.rtol, point_);
  Rows& rows = whitening_.rows();
  by_value_.assign(layers * cells, 0);
  for (Index layer = 0; layer < layers; ++layer) {
    for (Index row = 0; row < (problem_.noise.model_sd ? 2 : 1) * cells; ++row) {
      by_value_[layer * cells + row % cells] -= 2 * rows(row, 0) * rows(row, 1 + layer);
    }
  }
}

// Adds what the outputs owe to θ directly, and to `size` what they owe to the states.
Adjoint::Run AdjointGradient::differentiate_outputs(Index position, std::span<double> gradient,
                                                    double& size) {
  const Function& f = problem_.system->outputs;
  const Experiment& experiment = data_.experiments[position];
  const Binding& binding = problem_.binding(experiment.index);
  const Tape& tape = tapes_[position];
  const Index states = problem_.system->states;
  const Index layers = problem_.noise.layers();
  Adjoint::Run run{&tape, &binding, times_of(data_, experiment), Vector(experiment.rows * states)};
  Buffer d(f.width() * kLanes);
  Buffer by_output(f.size * kLanes);
  for (Index b = experiment.first_block; b < experiment.end_block;) {
    const Index group = data_.blocks[b].group;
    std::ranges::fill(by_output, 0);
    for (; b < experiment.end_block && data_.blocks[b].group == group; ++b) {
      for (Index layer = 0; layer < layers; ++layer) {
        std::copy_n(&by_value_[layer * prediction_.cells + b * kLanes], kLanes,
                    &by_output[(data_.blocks[b].output * layers + layer) * kLanes]);
      }
    }
    const Index at = (experiment.first_group + group) * kLanes;
    const double* z = &tape.samples[group * states * kLanes];
    f.derivative(&data_.time[at], z, kLanes, data_.covariates_from(at), tape.slots.data(),
                 d.data());
    for (Index l = 0; l < kLanes; ++l) {
      for (Index row = 0; row < f.size; ++row) {
        const double weight = by_output[row * kLanes + l];
        for (Index e = f.row_start[row]; e < f.row_start[row + 1] && weight != 0; ++e) {
          const double part = weight * d[(f.size + e) * kLanes + l];
          run.weights[(group * kLanes + l) * states + f.state[e]] += part;
          size += std::abs(part * z[f.state[e] * kLanes + l]);
        }
      }
      for (Index e = 0; e < std::ssize(f.parameter); ++e) {
        const double weight = by_output[f.parameter_row[e] * kLanes + l];
        const Index j = binding.theta_of_parameter[f.parameter[e]];
        if (weight != 0 && j >= 0) gradient[j] += weight * d[(f.parameters_at() + e) * kLanes + l];
      }
    }
  }
  return run;
}

}  // namespace pyident
