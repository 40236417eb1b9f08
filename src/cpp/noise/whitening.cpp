#include "noise/whitening.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "noise/priors.hpp"

namespace pyident {
namespace {

void blame(const DataSet& data, Index cell, Status status, Prediction& prediction) {
  prediction.status = status;
  prediction.failure = {};
  for (const Experiment& experiment : data.experiments) {
    if (cell < experiment.first_block * kLanes || cell >= experiment.end_block * kLanes) continue;
    prediction.failure.experiment = experiment.index;
    prediction.failure.row = data.table_row(experiment, cell);
    prediction.failure.output = data.blocks[cell / kLanes].output;
  }
}

// Blames the first cell with a value or a derivative that is not finite, or else the largest one.
void blame_worst(const DataSet& data, Prediction& prediction) {
  Index worst = 0;
  double largest = -1;
  for (Index cell = 0; cell < prediction.cells && largest < kInfinity; ++cell) {
    if (data.weight[cell] == 0 && cell != data.pin_cell) continue;
    for (Index at = cell; at < std::ssize(prediction.values); at += prediction.cells) {
      const double value = prediction.values[at];
      const double size = std::isnan(value) ? kInfinity : std::abs(value);
      if (size <= largest) continue;
      largest = size;
      worst = cell;
    }
  }
  blame(data, worst, Status::not_finite, prediction);
}

// The norm of the weighted values. On a log scale a relative error is an absolute one, so there
// each value counts as 1.
double signal_with_logs(const DataSet& data, const Prediction& prediction, const double* weight) {
  double sum = 0;
  for (Index cell = 0; cell < prediction.cells; ++cell) {
    if (weight[cell] == 0) continue;
    const bool log = data.noise_of(cell).log;
    sum += square(weight[cell] * (log ? 1 : prediction.at(0, 0)[cell]));
  }
  return std::sqrt(sum);
}

// A model of 0 has no logarithm, but is surely below a detection limit, as is any this far below.
void lift_logs_of_zero(const DataSet& data, Prediction& prediction) {
  constexpr double kFarBelowLimit = 100;
  for (const auto [cell, side] : data.censored) {
    const double lowest = data.observed[cell] - kFarBelowLimit;
    if (side > 0 || !data.noise_of(cell).log || prediction.at(0, 0)[cell] > lowest) continue;
    for (Index c = 0; c < prediction.columns; ++c) prediction.at(0, c)[cell] = c == 0 ? lowest : 0;
  }
}

}  // namespace

void Whitening::apply(const DataSet& data, Prediction& prediction, double accuracy, Point& point) {
  const Index cells = prediction.cells;
  const auto dof = static_cast<double>(std::max<Index>(data.count - std::ssize(point.theta), 1));
  const Index data_rows = noise_.model_sd ? 2 * cells : cells;
  const Index pin_row = data_rows + std::ssize(noise_.priors);
  rows_.reset(prediction.columns, pin_row + (data.pin_cell >= 0 ? 1 : 0), data_rows);

  const double* weight = data.weight.data();
  if (by_terms_) {
    lift_logs_of_zero(data, prediction);
    Index cell = terms_.compute(data, prediction, point.for_search);
    if (cell < 0 && !data.series.empty()) cell = serial_.filter(data, prediction, terms_);
    if (cell >= 0) {
      const bool model_is_finite = std::isfinite(prediction.at(0, 0)[cell]);
      return blame(data, cell, model_is_finite ? Status::bad_noise : Status::not_finite,
                   prediction);
    }
    weight = terms_.by_mean.data();
  }
  double signal = rows_.fill(prediction, data.observed.data(), weight);
  // The size of a logarithm is a matter of units, so only its rounding grows with it.
  const double rounding = data.has_log ? 2 * kEpsilon * signal : 0;
  if (data.has_log) signal = signal_with_logs(data, prediction, weight);
  if (by_terms_) terms_.fill(data, prediction, rows_);
  if (!data.series.empty()) serial_.differentiate(prediction, rows_);
  if (!noise_.inputs.empty()) {
    input_noise_.factorise(data, prediction, weight);
    input_noise_.apply(rows_);
  }
  point.cost = point.wrss = squared_norm(rows_.column(0), cells);
  point.noise = accuracy * signal + rounding + kEpsilon * std::sqrt(point.wrss);

  if (noise_.robust()) {
    point.cost = robust_loss_.apply(cells, dof, rows_, point);
  } else if (noise_.form() == CostForm::concentrated) {
    point.cost = concentrate(data, dof, point);
  } else if (by_terms_) {
    point.cost = terms_.misfit + terms_.normaliser;
  }
  if (!noise_.priors.empty()) point.cost += add_priors(data, point, data_rows);
  if (data.pin_cell >= 0) {
    point.pinned = prediction.at(0, 0)[data.pin_cell];
    point.cost += add_pin(data, prediction, pin_row);
  }
  if (point.linearise && noise_.robust()) compute_meat(rows_, cells, point);
  if (!std::isfinite(point.cost) || (point.linearise && !factorise(data, data_rows, point))) {
    blame_worst(data, prediction);
  }
}

// `data_rows` are those of the cells. The priors follow, and then the pin.
bool Whitening::factorise(const DataSet& data, Index data_rows, Point& point) {
  const Grouping& grouping = data.problem().grouping;
  if (grouping.groups == 0) return rows_.factorise(grouping, point);
  Index row = data_rows;
  for (const Prior& prior : data.priors) {
    if (const Index group = grouping.group[prior.theta]; group != kBorder)
      rows_.assign(group, row, row + 1);
    ++row;
  }
  for (const Experiment& experiment : data.experiments) {
    const Index group = grouping.group_of_experiment(experiment.index);
    const Index first = experiment.first_block * kLanes;
    const Index end = experiment.end_block * kLanes;
    for (Index top = 0; top < data_rows; top += data.cells())
      rows_.assign(group, top + first, top + end);
    if (data.pin_cell >= first && data.pin_cell < end) rows_.assign(group, row, row + 1);
  }
  return rows_.factorise(grouping, point);
}

// Profiles out the common factor of the sds. Their rows then take r in units of its root mean
// square, and only differences between the sds count.
double Whitening::concentrate(const DataSet& data, double dof, Point& point) {
  const Index cells = data.cells();
  const auto count = static_cast<double>(data.count);
  const double wrss = point.wrss + square(point.noise) + 1e-300;
  const double rms = std::sqrt(wrss / count);
  for (Index c = 0; c < rows_.columns() && noise_.model_sd; ++c) {
    double* scales = rows_.column(c) + cells;
    const double mean = std::accumulate(scales, scales + cells, 0.0) / count;
    for (Index cell = 0; cell < cells; ++cell) {
      if (data.weight[cell] == 0) continue;
      scales[cell] = rms * (c == 0 ? Normal::term(rows_(cell, 0), 0, rms).scale_residual
                                   : scales[cell] - mean);
    }
  }
  rows_.scale(noise_.model_sd ? 2 * cells : cells, std::sqrt(dof / wrss));
  point.noise *= std::sqrt(dof / wrss);
  return dof * (std::log(wrss) + (noise_.model_sd ? terms_.normaliser / count : 0));
}

double Whitening::add_priors(const DataSet& data, const Point& point, Index first_row) {
  double cost = 0;
  for (Index row = first_row; const Prior& prior : data.priors) {
    const Term term = prior_term(prior, point.theta[prior.theta], point.for_search);
    if (point.linearise) rows_(row, 1 + data.problem().grouping.column[prior.theta]) = term.by_mean;
    rows_(row++, 0) = term.residual;
    cost += term.misfit;
  }
  return cost;
}

double Whitening::add_pin(const DataSet& data, const Prediction& prediction, Index row) {
  for (Index c = 0; c < prediction.columns; ++c) {
    const double value = prediction.at(0, c)[data.pin_cell];
    rows_(row, c) = data.pin_weight * (c == 0 ? data.pin_target - value : value);
  }
  return square(rows_(row, 0));
}

}  // namespace pyident
