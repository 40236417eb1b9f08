#include "objective/linearisation.hpp"

#include "objective/model_evaluator.hpp"

namespace pyident {
namespace {

// For each cell. A reading with the share A² of a residual's variance, whose sd rises with it at
// the rate c, adds 2c·A³ to the whitened mean. For the output's own reading, A is negative.
Vector bias_of_weights(DataSet& data, const Prediction& prediction, const Terms& terms) {
  Vector bias(data.cells());
  std::vector<std::array<Index, 2>> places(data.cells());
  data.for_each_observation([&](Index position, Index cell, Index /*output*/, Index row) {
    const OutputNoise& own = data.noise_of(cell);
    places[cell] = {position, row - data.experiments[position].first_row};
    if (own.log || own.counts() || data.measured[cell] == 0) return;
    const double rate = own.dsd_dy(data.sd[cell], data.observed[cell]);
    if (rate == 0) return;
    // A Laplace term has the first power of its weight, not the square.
    const double pull = own.distribution == Distribution::laplace ? std::sqrt(0.5) : 2;
    bias[cell] = -pull * rate * (own.scaled ? terms.scale[cell] / data.sd[cell] : 1);
  });
  const Index inputs = std::ssize(data.input_order);
  for (Index i = 0; i < std::ssize(data.linked); ++i) {
    const Index cell = data.linked[i].cell;
    double variance = 1;
    for (Index k = 0; k < inputs; ++k) {
      const NoisyInput& noisy = data.problem().noise.inputs[data.input_order[k]];
      const double sd = data.input_sd[i * inputs + k];
      if (sd == 0) continue;
      const double gain =
          terms.by_mean[cell] * sd * prediction.at(1 + data.input_order[k], 0)[cell];
      variance += gain * gain;
      // The bias from one shared reading is small beside its own error.
      if (noisy.scope != Scope::row) continue;
      const double value = data.input(noisy, places[cell][0], places[cell][1]);
      bias[cell] += 2 * std::copysign(noisy.relative, value) * gain * gain * gain;
    }
    bias[cell] /= variance * std::sqrt(variance);
  }
  return bias;
}

}  // namespace

template <class ByCell>
Array<double> Linearisation::gather(ByCell by_cell) const {
  Array<double> result(output.shape(), 0);
  std::ranges::transform(cells_, result.begin(), [&](Index cell) {
    if constexpr (std::is_pointer_v<ByCell>) {
      return by_cell[cell];
    } else {
      return by_cell(cell);
    }
  });
  return result;
}

Linearisation::Linearisation(const Problem& problem, std::span<const double> theta,
                             bool sensitivities, bool planned, Heartbeat heartbeat)
    : data_(problem) {
  data_.load(0);
  data_.finish();
  list_observations();
  Point point{{theta.begin(), theta.end()}};
  point.linearise = sensitivities;
  point.for_search = false;
  point.prediction = &prediction_;
  const Request request{&data_, &point};
  ModelEvaluator(problem, std::move(heartbeat)).evaluate({&request, 1});
  status = point.status;
  has_values = status == Status::ok || prediction_.failure.row >= 0;
  if (!has_values) std::ranges::fill(prediction_.values, kNaN);
  if (planned) observe_the_model();

  terms_.compute(data_, prediction_);
  observed = gather(data_.observed.data());
  fitted = gather(prediction_.at(0, 0));
  const Index p = sensitivities ? problem.parameters() : 0;
  jacobian = {{std::ssize(cells_), p}, 0};
  const Grouping& grouping = problem.grouping;
  for (Index i = 0; const Index cell : cells_) {
    const Index group = grouping.group_of_experiment(data_.experiments[experiment[i]].index);
    for (Index c = 1; c < prediction_.columns; ++c) {
      jacobian[i * p + grouping.theta(group, c - 1)] = prediction_.at(0, c)[cell];
    }
    ++i;
  }
  sd = gather([this](Index cell) { return terms_.sd(cell); });
  spacing = gather([this](Index cell) { return terms_.spacing(cell); });
  Vector sides(data_.cells());
  for (const auto [cell, side] : data_.censored) sides[cell] = side;
  censoring = gather(sides.data());
  residuals = gather(terms_.residual.data());
  weighting_bias = gather(bias_of_weights(data_, prediction_, terms_).data());
}

void Linearisation::list_observations() {
  const Problem& problem = data_.problem();
  std::vector<std::array<Index, 5>> order;
  data_.for_each_observation([&](Index run, Index cell, Index of, Index at) {
    order.push_back({of, problem.table.source_row[at], at, run, cell});
  });
  std::ranges::sort(order);
  for (auto* each : {&output, &row, &position, &experiment}) *each = {{std::ssize(order)}, 0};
  is_log = {output.shape(), false};
  for (Index i = 0; const auto [of, source, at, run, cell] : order) {
    output[i] = of;
    row[i] = source;
    position[i] = at;
    experiment[i] = run;
    is_log[i++] = problem.noise.outputs[of].log;
    cells_.push_back(cell);
  }
}

void Linearisation::observe_the_model() {
  std::ranges::fill(data_.observed, kNaN);
  for (Index i = 0; const Index cell : cells_) {
    const double value = prediction_.at(0, 0)[cell];
    const bool of_trials = data_.noise_of(cell).distribution == Distribution::binomial;
    data_.observed[cell] = is_log[i++] ? std::exp(value) : value * (of_trials ? data_.sd[cell] : 1);
  }
  data_.finish();
}

Array<double> Linearisation::normal_scores() const {
  Buffer scores;
  terms_.normal_scores(scores);
  return gather(scores.data());
}

Array<double> Linearisation::quantiles(double z) const {
  return gather([&](Index cell) { return terms_.quantile(cell, z); });
}

void Linearisation::draw(std::span<double> scores) const {
  Buffer values(prediction_.cells);
  for (Index i = 0; const Index cell : cells_) values[cell] = scores[i++];
  terms_.observations_at(values);
  for (Index i = 0; i < std::ssize(cells_); ++i) {
    const double value = values[cells_[i]];
    scores[i] =
        is_log[i] ? std::exp(value) : (spacing[i] > 0 ? std::round(value / spacing[i]) : value);
  }
}

Array<double> Linearisation::whiten(const Array<double>& values) {
  const Index count = std::ssize(cells_);
  if (values.shape().at(0) != count) throw std::invalid_argument("values has the wrong shape");
  const Index columns = count == 0 ? 0 : std::ssize(values) / count;
  Array<double> result(values.shape(), 0);
  Buffer column(prediction_.cells);
  for (Index c = 0; c < columns; ++c) {
    for (Index i = 0; i < count; ++i) column[cells_[i]] = values[i * columns + c];
    terms_.whiten(column.data(), column.data());
    for (Index i = 0; i < count; ++i) result[i * columns + c] = column[cells_[i]];
  }
  return result;
}

double Linearisation::log_likelihood() const {
  const NoiseModel& noise = data_.problem().noise;
  if (noise.robust()) return kNaN;
  const auto count = static_cast<double>(cells_.size());
  const double misfit = noise.known ? terms_.misfit : count * (1 + std::log(terms_.misfit / count));
  return -(misfit + terms_.normaliser + terms_.constant()) / 2;
}

}  // namespace pyident
