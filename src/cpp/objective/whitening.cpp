#include "objective/whitening.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "objective/robust_loss.hpp"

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

}  // namespace

void Whitening::apply(const DataSet& data, Prediction& prediction, double accuracy, Point& point) {
  const NoiseModel& noise = data.problem().noise;
  const CostForm form = noise.form();
  const Index cells = prediction.cells;
  const auto dof = static_cast<double>(std::max<Index>(data.count - std::ssize(point.theta), 1));
  const Index data_rows = noise.model_sd ? 2 * cells : cells + InputNoise::extra_rows(data);
  const Index pin_row = data_rows + std::ssize(noise.priors);
  rows_.reset(prediction.columns, pin_row + (data.pin_cell >= 0 ? 1 : 0), cells);

  if (noise.model_sd && !weigh_by_model_sd(data, prediction)) return;
  const double* weight = noise.model_sd ? weight_.data() : data.weight.data();
  double signal = rows_.fill(prediction, data.observed.data(), weight);
  // On a log scale a relative error is an absolute one.
  if (data.has_log) signal += std::sqrt(dot({weight, weight + cells}, {weight, weight + cells}));
  if (!noise.inputs.empty()) input_noise_.apply(data, prediction, rows_, cells);
  point.cost = point.wrss = rows_.sum_of_squares();
  point.noise = accuracy * signal + kEpsilon * std::sqrt(point.wrss);

  if (noise.loss != Loss::squares) {
    point.cost = apply_robust_loss(noise, cells, dof, rows_, point);
  } else {
    const double wrss = point.wrss + square(point.noise) + 1e-300;
    if (form == CostForm::concentrated) point.cost = dof * std::log(wrss);
    if (noise.model_sd) point.cost += add_sd_rows(data, prediction, wrss, dof);
    if (form == CostForm::concentrated) {
      rows_.scale(data_rows, std::sqrt(dof / wrss));
      point.noise *= std::sqrt(dof / wrss);
    }
  }
  if (!noise.priors.empty()) point.cost += add_priors(noise, point, data_rows);
  if (data.pin_cell >= 0) {
    point.pinned = prediction.at(0, 0)[data.pin_cell];
    point.cost += add_pin(data, prediction, pin_row);
  }
  if (point.linearise && noise.loss != Loss::squares) compute_meat(cells, point);
  if (!std::isfinite(point.cost) || (point.linearise && !rows_.factorise(point))) {
    blame_worst(data, prediction);
  }
}

bool Whitening::weigh_by_model_sd(const DataSet& data, Prediction& prediction) {
  weight_.assign(prediction.cells, 0);
  for (Index cell = 0; cell < prediction.cells; ++cell) {
    if (data.weight[cell] == 0) continue;
    const double sd = data.sd[cell] + prediction.at(1, 0)[cell];
    if (!(sd > 0 && sd < kInfinity)) {
      const bool model_is_finite = std::isfinite(prediction.at(0, 0)[cell]);
      blame(data, cell, model_is_finite ? Status::bad_noise : Status::not_finite, prediction);
      return false;
    }
    weight_[cell] = 1 / sd;
  }
  return true;
}

// For known noise, the row of an sd is (r² - 1)/√2 against √2·∂log sd. Where the scale is profiled
// out, r is taken in units of its root mean square, and only differences between the sds count.
double Whitening::add_sd_rows(const DataSet& data, const Prediction& prediction, double wrss,
                              double dof) {
  using std::numbers::sqrt2;
  const bool known = data.problem().noise.known;
  const Index cells = prediction.cells;
  const auto count = static_cast<double>(data.count);
  const double unit = known ? 1 : std::sqrt(wrss / count);
  double log_sds = 0;
  for (Index cell = 0; cell < cells; ++cell) {
    if (weight_[cell] == 0) continue;
    log_sds -= std::log(weight_[cell]);
    rows_(cells + cell, 0) = unit * (square(rows_(cell, 0) / unit) - 1) / sqrt2;
  }
  for (Index c = 1; c < prediction.columns; ++c) {
    const double* slope = prediction.at(1, c);
    double mean = 0;
    for (Index cell = 0; cell < cells && !known; ++cell) {
      if (weight_[cell] != 0) mean += weight_[cell] * slope[cell] / count;
    }
    for (Index cell = 0; cell < cells; ++cell) {
      if (weight_[cell] == 0) continue;
      rows_(cells + cell, c) = unit * sqrt2 * (weight_[cell] * slope[cell] - mean);
    }
  }
  return 2 * log_sds * (known ? 1 : dof / count);
}

double Whitening::add_priors(const NoiseModel& noise, const Point& point, Index first_row) {
  double cost = 0;
  for (Index row = first_row; const Prior& prior : noise.priors) {
    const double value = point.theta[prior.theta];
    rows_(row, 0) = (prior.mean - (prior.log ? std::log(value) : value)) / prior.sd;
    if (point.linearise) rows_(row, 1 + prior.theta) = (prior.log ? 1 / value : 1) / prior.sd;
    cost += square(rows_(row++, 0));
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

void Whitening::compute_meat(Index cells, Point& point) {
  const Index p = rows_.columns() - 1;
  point.meat.assign(p, p, 0);
  for (Index j = 0; j < p; ++j) {
    for (Index k = 0; k <= j; ++k) {
      double sum = 0;
      for (Index i = 0; i < rows_.height(); ++i) {
        // The rows after the cells are priors, which count with their expected square, 1.
        sum += (i < cells ? square(rows_(i, 0)) : 1) * rows_(i, j + 1) * rows_(i, k + 1);
      }
      point.meat(j, k) = point.meat(k, j) = sum;
    }
  }
}

}  // namespace pyident
