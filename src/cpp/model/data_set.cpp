#include "model/data_set.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>

namespace pyident {

void DataSet::load(Index set) {
  const Table& table = problem_->table;
  load(set, table.observed.data() + table.first_row[table.first_experiment[set]], table.rows);
}

void DataSet::load(Index set, const double* observed_rows, Index stride) {
  const Table& table = problem_->table;
  const Index first = table.first_experiment[set];
  const Index end = table.first_experiment[set + 1];
  experiments.clear();
  blocks.clear();
  priors = problem_->noise.priors;
  pin_cell = -1;
  conditions.assign(table.conditions.begin() + first * table.condition_count,
                    table.conditions.begin() + end * table.condition_count);
  Index groups = 0;
  for (Index e = first; e < end; ++e) {
    Experiment experiment{.index = e, .first_row = table.first_row[e], .first_group = groups};
    pack_blocks(experiment, observed_rows + experiment.first_row - table.first_row[first], stride);
    pack_rows(experiment);
    groups += round_up(experiment.rows, kLanes) / kLanes;
    experiments.push_back(experiment);
  }
}

void DataSet::pack_blocks(Experiment& experiment, const double* values, Index stride) {
  const Table& table = problem_->table;
  const Index rows = table.first_row[experiment.index + 1] - experiment.first_row;
  experiment.first_block = std::ssize(blocks);
  for (Index begin = 0; begin < rows; begin += kLanes) {
    const Index length = std::min(kLanes, rows - begin);
    for (Index output = 0; output < table.outputs; ++output) {
      const double* source = values + output * stride + begin;
      Index needed = length;
      while (needed > 0 && std::isnan(source[needed - 1])) --needed;
      const Index pin = table.pin_row - experiment.first_row - begin;
      if (output == table.pin_output && pin >= 0 && pin < length) {
        pin_cell = cells() + pin;
        needed = std::max(needed, pin + 1);
      }
      if (needed == 0) continue;
      experiment.rows = std::max(experiment.rows, begin + needed);
      const Index at = cells();
      blocks.push_back({begin / kLanes, output});
      if (std::ssize(observed) < cells()) observed.resize(cells());
      for (Index l = 0; l < kLanes; ++l) observed[at + l] = l < length ? source[l] : kNaN;
    }
  }
  experiment.end_block = std::ssize(blocks);
}

void DataSet::pack_rows(const Experiment& experiment) {
  const Table& table = problem_->table;
  const Index padded = round_up(experiment.rows, kLanes);
  const Index begin = experiment.first_group * kLanes;
  time.resize(begin + padded);
  covariates.resize((begin + padded) * table.covariate_count);
  for (Index i = 0; i < padded; ++i) {
    const Index row = experiment.first_row + std::min(i, experiment.rows - 1);
    time[begin + i] = table.time[row];
    for (Index k = 0; k < table.covariate_count; ++k) {
      covariates[covariate_index(k, begin + i)] = table.covariates[k * table.rows + row];
    }
  }
}

double& DataSet::input(const NoisyInput& noisy, Index position, Index row) {
  const Table& table = problem_->table;
  if (noisy.scope != Scope::row) return conditions[position * table.condition_count + noisy.index];
  return covariates[covariate_index(noisy.index, experiments[position].first_group * kLanes + row)];
}

Status DataSet::finish() {
  const Table& table = problem_->table;
  const NoiseModel& noise = problem_->noise;
  sd.resize(cells());
  weight.resize(cells());
  measured.resize(cells());
  censored.clear();
  const bool by_terms = noise.by_terms();
  count = 0;
  has_log = false;
  bool usable = true;
  // Under relative noise, the smallest value that still carries full weight.
  double largest = 0;
  double finest = kInfinity;
  for (const Experiment& experiment : experiments) {
    for (Index b = experiment.first_block; b < experiment.end_block; ++b) {
      const Index output = blocks[b].output;
      const OutputNoise& own = noise.outputs[output];
      const bool log = own.log;
      has_log |= log;
      const Index first_row = experiment.first_row + blocks[b].group * kLanes;
      const double* known = &table.sd[output * table.rows + first_row];
      for (Index l = 0, cell = b * kLanes; l < kLanes; ++l, ++cell) {
        double& y = observed[cell];
        if (std::isnan(y)) {
          y = sd[cell] = weight[cell] = measured[cell] = 0;
          continue;
        }
        ++count;
        measured[cell] = 1;
        if (own.censored) y = censor(cell, first_row + l, y);
        sd[cell] = own.sd(known[l], y);
        weight[cell] = by_terms ? 1 : 1 / sd[cell];
        if (own.distribution >= Distribution::poisson) usable &= y >= 0 && y == std::round(y);
        if (own.distribution == Distribution::binomial) usable &= (y /= sd[cell]) <= 1;
        largest = std::max(largest, std::abs(y));
        if (y != 0) finest = std::min(finest, log || by_terms ? std::abs(y) : kInfinity);
        if (own.relative > 0) finest = std::min(finest, sd[cell] / own.relative);
        if (log) y = std::log(y);
        usable &= std::isfinite(y * weight[cell] * sd[cell]) && sd[cell] >= 0;
      }
    }
  }
  resolved_share = std::clamp(largest > 0 ? finest / largest : 1, 1e-12, 1e-3);
  usable &= censored.empty() || std::ssize(censored) < count;
  if (noise.model_sd && noise.correlated()) order_series();
  if (!noise.inputs.empty()) usable &= link_inputs();
  return usable ? Status::ok : Status::bad_data;
}

// Returns the value to use, which for a censored cell is its limit.
double DataSet::censor(Index cell, Index row, double y) {
  const Table& table = problem_->table;
  const double* limits = &table.limits[2 * blocks[cell / kLanes].output * table.rows + row];
  const double lower = limits[0];
  const double upper = limits[table.rows];
  if (y > lower && y < upper) return y;
  measured[cell] = 0;
  censored.push_back({cell, y <= lower ? -1.0 : 1.0});
  return y <= lower ? lower : upper;
}

void DataSet::order_series() {
  std::vector<std::tuple<Index, Index, double, Index>> order;
  for_each_observation([&](Index position, Index cell, Index output, Index row) {
    if (noise_of(cell).correlated)
      order.emplace_back(position, output, problem_->table.time[row], cell);
  });
  if (!std::ranges::is_sorted(order)) std::ranges::sort(order);
  series.clear();
  for (std::tuple<Index, Index, double, Index> last = {-1, -1, 0, 0}; const auto& each : order) {
    const auto& [position, output, when, cell] = each;
    // Samples at the final steady state are independent.
    const bool follows =
        position == std::get<0>(last) && output == std::get<1>(last) && std::isfinite(when);
    series.push_back({cell, follows ? when - std::get<2>(last) : kInfinity});
    last = each;
  }
}

bool DataSet::link_inputs() {
  const Table& table = problem_->table;
  const NoiseModel& noise = problem_->noise;
  input_order.resize(noise.inputs.size());
  std::iota(input_order.begin(), input_order.end(), 0);
  std::ranges::stable_sort(input_order, {}, [&](Index k) { return noise.inputs[k].scope; });
  const auto reading = [&](Index k, Index position, Index row) {
    const Scope scope = noise.inputs[k].scope;
    return scope == Scope::row ? row : (scope == Scope::experiment ? position : 0);
  };
  std::vector<std::array<Index, 5>> order;
  for_each_observation([&](Index position, Index cell, Index output, Index row) {
    order.push_back({reading(input_order[0], position, row), output, row, position, cell});
  });
  std::ranges::sort(order);

  linked.clear();
  input_sd.clear();
  for (Index last_position = 0, last_row = -1;
       const auto [_, output, row, position, cell] : order) {
    linked.push_back({cell});
    for (const Index k : input_order) {
      const bool shared = !noise.diagonal && last_row >= 0 &&
                          reading(k, position, row) == reading(k, last_position, last_row);
      linked.back().fresh += shared ? 0 : 1;
      const double value = input(noise.inputs[k], position, row - experiments[position].first_row);
      input_sd.push_back(noise.inputs[k].sd(table.input_sd[k * table.rows + row], value));
    }
    last_position = position;
    last_row = row;
  }
  return std::ranges::all_of(input_sd, [](double sd) { return sd >= 0 && sd < kInfinity; });
}

}  // namespace pyident
