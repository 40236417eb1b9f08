#include "assess/goodness_of_fit.hpp"

#include <numeric>
#include <utility>

#include "assess/noise_tests.hpp"
#include "numerics/quantiles.hpp"

namespace pyident {
namespace {

// Data that the model matches to six digits is computed, not measured.
constexpr double kExact = 1e-6;
// A fit with the leverage h on n values lowers their correlation by about h/n, or h/√n of its
// standard error. These are the limits on both.
constexpr double kLeverageShare = 0.1;
constexpr double kLeverageInErrors = 1.5;

}  // namespace

void GoodnessOfFit::test(Estimate& estimate, bool linear, Findings& findings) {
  const DataSet& data = estimate.data();
  const NoiseModel& noise = data.problem().noise;
  standardise(estimate);
  choose_axes(data);
  const bool absolute = noise.known && !noise.robust();
  const auto against_noise = [&](const Groups& each, Index output) -> Finding {
    // An sd that was estimated by maximum likelihood has taken no account of the leverage.
    const double dof = noise.model_sd ? each.count : each.dof();
    const double critical = f_critical(critical_z(outputs_ > 1 ? outputs_ + 1 : 1), dof, kInfinity);
    if (!absolute || dof < 0.5) return {};
    return {std::sqrt(each.squares / dof), std::max(std::sqrt(critical), kNoiseRatio), output};
  };

  Groups all;
  for (Index output = 0; output < std::ssize(by_output_); ++output) {
    Groups each{.count = static_cast<double>(by_output_[output].size())};
    double sum = 0;
    double squares = 0;
    for (const Observation& one : by_output_[output]) {
      each.squares += square(residuals_[one.cell]);
      each.leverage += leverage_[one.cell];
      const double signal =
          estimate.noise.by_mean[one.cell] * (one.fitted - by_output_[output][0].fitted);
      sum += signal;
      squares += signal * signal;
    }
    findings.of(Check::chi_square).include(against_noise(each, output));
    const double variation = squares - sum * sum / each.count;
    const double numerical = square(estimate.search->at_best().noise) * std::min(1.0, each.squares);
    if (!(each.squares > std::max(square(kExact) * variation, 1e4 * numerical))) continue;
    findings.of(Check::shared_start).include(shared_start(estimate, output, each));
    test_pattern(data, output, each, findings);
    all = {all.count + each.count, all.squares + each.squares, all.leverage + each.leverage};
  }
  test_noise(estimate, residuals_, findings);
  if (!(all.dof() >= 1)) return;
  test_noise_estimate(estimate, findings);
  test_shared_inputs(estimate, findings);
  Finding& chi_square = findings.of(Check::chi_square);
  if (outputs_ > 1 && !chi_square.failed()) chi_square.include(against_noise(all, -1));
  findings.of(Check::constant) = against_constant(estimate, linear);
  // A robust loss has sandwich errors already.
  if (!noise.robust()) test_spread(estimate, all.squares / all.dof(), findings);
}

void GoodnessOfFit::standardise(Estimate& estimate) {
  const DataSet& data = estimate.data();
  const NoiseModel& noise = data.problem().noise;
  const Prediction& prediction = estimate.prediction;
  const Index cells = prediction.cells;
  const double sigma = estimate.covariance->sigma;
  const bool reweighed = estimate.noise.weigh_by_fitted(reweight_);
  estimate.noise.normal_scores(residuals_);
  weigh(reweight_.data(), residuals_.data(), cells, residuals_.data());
  // Under a robust loss, an outlier counts as a large residual that the fit does not follow.
  for (Index cell = 0; cell < cells && noise.robust(); ++cell) {
    const double limit = noise.cutoff * sigma;
    if (std::abs(residuals_[cell]) > limit) reweight_[cell] = 0;
    residuals_[cell] = std::clamp(residuals_[cell], -limit, limit);
  }

  orthonormalise(estimate, reweighed);

  by_output_.resize(noise.outputs.size());
  for (auto& own : by_output_) own.clear();
  data.for_each_observation([&](Index position, Index cell, Index output, Index /*row*/) {
    by_output_[output].push_back({0, 0, prediction.at(0, 0)[cell], cell, position});
  });
  outputs_ = std::ranges::count_if(by_output_, [](const auto& own) { return !own.empty(); });
}

// Q = J·K, one colour at a time.
void GoodnessOfFit::orthonormalise(Estimate& estimate, bool reweighed) {
  const DataSet& data = estimate.data();
  const Grouping& grouping = data.problem().grouping;
  const Directions& directions = estimate.directions;
  const Index cells = estimate.prediction.cells;
  const Index spare = estimate.resolved;
  // A concentrated cost has its rows in units of s.
  const bool concentrated = data.problem().noise.form() == CostForm::concentrated;
  const double scale = concentrated ? 1 / estimate.covariance->sigma : 1;
  const Index colours = directions.has_blocks() ? directions.colours : spare;
  q_.reshape(colours, cells);
  direction_.resize(data.experiments.size() * colours);
  leverage_.assign(cells, 0);
  Vector shares(data.problem().parameters());
  Vector squares;
  Vector products;
  for (Index c = 0; c < colours; ++c) {
    // Calls visit(direction, group, first cell, end cell) for each experiment.
    const auto for_experiments = [&](auto visit) {
      for (Index position = 0; const Experiment& run : data.experiments) {
        const Index group = grouping.group_of_experiment(run.index);
        const Index k = directions.column_at(group, c);
        const Index seen = direction_[position++ * colours + c] =
            k < 0 ? spare : std::min(k, spare);
        visit(seen, group, run.first_block * kLanes, run.end_block * kLanes);
      }
    };
    std::ranges::fill(shares, 0);
    for (Index k = 0; k < spare; ++k) {
      if (directions.colour[k] != c) continue;
      directions.for_entries(k, [&](Index j, double change) { shares[j] = scale * change; });
    }
    column_.assign(cells, 0);
    for_experiments([&](Index /*k*/, Index group, Index first, Index end) {
      for (Index stored = 0; stored < grouping.columns; ++stored) {
        const double share = shares[grouping.theta(group, stored)];
        const double* by_theta = estimate.prediction.at(0, 1 + stored);
        for (Index i = first; i < end && share != 0; ++i) column_[i] += share * by_theta[i];
      }
    });
    estimate.noise.whiten(column_.data(), column_.data());
    weigh(reweight_.data(), column_.data(), cells, column_.data());
    squares.assign(spare + 1, 0);
    products.assign(spare + 1, 0);
    for_experiments([&](Index k, Index /*group*/, Index first, Index end) {
      squares[k] += squared_norm(column_.data() + first, end - first);
      for (Index i = first; i < end && reweighed; ++i) products[k] += column_[i] * residuals_[i];
    });
    for_experiments([&](Index k, Index /*group*/, Index first, Index end) {
      const double shrink = 1 / std::sqrt(std::max(squares[k], 1.0));
      // The bias that the other weights gave the estimate is no fault of the model.
      const double bias = squares[k] > 0 ? products[k] / squares[k] : 0;
      for (Index i = first; i < end; ++i) {
        residuals_[i] -= bias * column_[i];
        q_(c, i) = shrink * column_[i];
        leverage_[i] = std::min(leverage_[i] + square(q_(c, i)), 1.0);
      }
    });
  }
  mean_row_.assign(spare + 1, 0);
  last_row_.assign(spare + 1, 0);
}

// No parameter moves the model there, and yet it is met to the last digit: nothing was measured.
bool GoodnessOfFit::is_exact(const DataSet& data, const Observation& one) const {
  if (leverage_[one.cell] > kEpsilon || data.measured[one.cell] == 0) return false;
  const OutputNoise& noise = data.noise_of(one.cell);
  const double size = std::abs(one.fitted) + (noise.log ? 1 : 0);
  return !noise.counts() && std::abs(data.observed[one.cell] - one.fitted) <= 8 * kEpsilon * size;
}

// What makes the estimated noise too small, though the residuals agree with it: exact values that
// count as degrees of freedom, and a model that follows each series too closely to show its memory.
void GoodnessOfFit::test_noise_estimate(const Estimate& estimate, Findings& findings) const {
  const DataSet& data = estimate.data();
  const NoiseModel& noise = data.problem().noise;
  const auto is_estimated = [&](Index layer, Index cell) {
    for (Index c = 1; c < estimate.prediction.columns; ++c) {
      if (estimate.prediction.at(layer, c)[cell] != 0) return true;
    }
    return false;
  };
  const auto dilution = [](double dof, double exact, Index output) -> Finding {
    if (exact == 0) return {};
    return {std::sqrt(dof / std::max(dof - exact, 0.5)), kNoiseRatio, output};
  };
  double all_dof = 0;
  double all_exact = 0;
  Finding most;
  for (Index output = 0; output < std::ssize(by_output_); ++output) {
    Groups each{.count = static_cast<double>(by_output_[output].size())};
    double exact = 0;
    bool has_tau = false;
    for (const Observation& one : by_output_[output]) {
      each.leverage += leverage_[one.cell];
      has_tau = has_tau || (noise.outputs[output].correlated && is_estimated(2, one.cell));
      if (is_exact(data, one) && (!noise.known || (noise.model_sd && is_estimated(1, one.cell))))
        ++exact;
    }
    if (has_tau) {
      const double limit = std::max(kLeverageShare, kLeverageInErrors / std::sqrt(each.count));
      findings.of(Check::short_series).include({each.leverage / each.count, limit, output});
    }
    if (noise.known) findings.of(Check::exact_values).include(dilution(each.dof(), exact, output));
    most.include({exact, 0, output});
    all_dof += each.dof();
    all_exact += exact;
  }
  if (!noise.known) findings.of(Check::exact_values) = dilution(all_dof, all_exact, most.culprit);
}

// A series with an exact value may have been divided by that reading, or had it subtracted if it is
// 0. All the others then share its error. This is the score test for a factor, or an offset.
Finding GoodnessOfFit::shared_start(const Estimate& estimate, Index output, const Groups& each) {
  const DataSet& data = estimate.data();
  const bool log = data.problem().noise.outputs[output].log;
  if (!data.series.empty() || !data.linked.empty()) return {};
  const std::span<const Observation> own(by_output_[output]);  // still in order of experiment
  double series = 0;
  double explained = 0;
  double dof = each.dof();
  for (auto first = own.begin(), end = first; first != own.end(); first = end) {
    const Observation* start = nullptr;
    for (; end != own.end() && end->position == first->position; ++end) {
      if (!is_exact(data, *end)) continue;
      start = &*end;
      --dof;
    }
    if (start == nullptr) continue;
    double score = 0;
    double squares = 0;
    for (const Observation& one : std::span(first, end)) {
      if (is_exact(data, one)) continue;
      const double effect = estimate.noise.by_mean[one.cell] * reweight_[one.cell] *
                            (log || start->fitted == 0 ? 1 : one.fitted);
      score += effect * residuals_[one.cell];
      squares += effect * effect;
      for_row_of_q(one, [&](Index k, double entry) { mean_row_[k] += effect * entry; });
    }
    double left = squares;
    for_row_of_q(*first, [&](Index k, double) { left -= square(std::exchange(mean_row_[k], 0)); });
    if (!(left > 1e-6 * squares)) continue;
    ++series;
    explained += score * score / left;
  }
  dof -= series;
  if (series == 0 || dof < 2 || !(explained < each.squares)) return {};
  return {explained / series / ((each.squares - explained) / dof),
          std::max(f_critical(critical_z(2 * outputs_), series, dof), kMeanSquareRatio), output};
}

// One reading of an input that many observations share is a prior on it, and χ² would dilute a
// conflict with the data. This is the score test for a shift of each such reading.
void GoodnessOfFit::test_shared_inputs(Estimate& estimate, Findings& findings) {
  const DataSet& data = estimate.data();
  const NoiseModel& noise = data.problem().noise;
  const Index inputs = noise.diagonal ? 0 : std::ssize(data.input_order);
  for (Index place = 0; place < inputs; ++place) {
    const Index input = data.input_order[place];
    const Scope scope = noise.inputs[input].scope;
    if (scope == Scope::row) continue;
    column_.assign(data.cells(), 0);
    for (Index at = place; const LinkedCell& one : data.linked) {
      const double sd = data.input_sd[std::exchange(at, at + inputs)];
      if (sd != 0) column_[one.cell] = sd * estimate.prediction.at(1 + input, 0)[one.cell];
    }
    estimate.noise.whiten(column_.data(), column_.data());
    const double z =
        critical_z(2 * inputs * (scope == Scope::all ? 1 : std::ssize(data.experiments)));
    double score = 0;
    double left = 0;  // the score's variance: the share of the reading's own that the data check
    for (Index position = 0; const Experiment& run : data.experiments) {
      for (Index cell = run.first_block * kLanes; cell < run.end_block * kLanes; ++cell) {
        score += column_[cell] * residuals_[cell];
        left += square(column_[cell]);
        for_row_of_q({.cell = cell, .position = position},
                     [&](Index k, double entry) { mean_row_[k] += column_[cell] * entry; });
      }
      if (++position < std::ssize(data.experiments) && scope == Scope::all) continue;
      for (double& taken : mean_row_) left -= square(std::exchange(taken, 0));
      findings.of(Check::input_conflict)
          .include(conflict(std::abs(score) / estimate.covariance->sigma, 1 - left, z, input));
      score = left = 0;
    }
  }
}

// The figure is s over that of a constant for each output.
Finding GoodnessOfFit::against_constant(Estimate& estimate, bool linear) {
  const DataSet& data = estimate.data();
  const NoiseModel& noise = data.problem().noise;
  const Buffer& weight = estimate.noise.by_mean;
  const double most =
      noise.robust() ? square(noise.cutoff * estimate.covariance->sigma) : kInfinity;
  const auto misfit = [&](bool of_constant) {
    column_.assign(data.cells(), 0);
    for (const auto& own : by_output_) {
      double total = 0;
      double sum = 0;
      for (const Observation& one : own) {
        total += square(weight[one.cell]);
        sum += square(weight[one.cell]) * data.observed[one.cell];
      }
      for (const Observation& one : own) {
        column_[one.cell] = data.observed[one.cell] - (of_constant ? sum / total : one.fitted);
      }
    }
    if (of_constant && !noise.inputs.empty()) {
      weigh(weight.data(), column_.data(), data.cells(), column_.data());  // it has no inputs
    } else {
      estimate.noise.whiten(column_.data(), column_.data());
    }
    double squares = 0;
    for (const double residual : column_) squares += std::min(residual * residual, most);
    return squares;
  };
  const double used = std::reduce(leverage_.begin(), leverage_.end());
  const double dof = static_cast<double>(data.count) - used;
  const auto spare = static_cast<double>(data.count - outputs_);
  if (dof < 0.5 || spare <= 0) return {};
  // A model that is no richer than the constants may lose to them by chance.
  const double fewer = std::max(dof - spare, 0.0) + 1;
  const double by_chance = (spare + fewer * f_critical(critical_z(1), fewer, spare)) / dof;
  double limit = linear || dof > spare - 0.5 ? std::sqrt(by_chance) : 1;
  // A constant is spared the noise of the inputs, so it is no special case of the model.
  if (!noise.inputs.empty()) limit = std::max(limit, kErrorRatio);
  return {std::sqrt(misfit(false) / dof / (misfit(true) / spare)), limit};
}

// The products of the scores, in `column_`, of different outputs in one row.
void GoodnessOfFit::add_rows(const DataSet& data, const Experiment& run, Products& sums) const {
  for (Index first = run.first_block, end = first; first < run.end_block; first = end) {
    while (end < run.end_block && data.blocks[end].group == data.blocks[first].group) ++end;
    for (Index lane = 0; lane < kLanes; ++lane) {
      double sum = 0;
      double squares = 0;
      for (Index cell = first * kLanes + lane; cell < end * kLanes; cell += kLanes) {
        sum += column_[cell];
        squares += square(column_[cell]);
      }
      sums.total += sum * sum - squares;
      sums.spread += square(sum * sum - squares);
    }
  }
}

// Each standard error from the residuals that decide it (White 1980), over the one from s.
// And one with each row's scores summed (Liang and Zeger 1986), over that with them apart.
void GoodnessOfFit::test_spread(const Estimate& estimate, double variance, Findings& findings) {
  const DataSet& data = estimate.data();
  const Directions& directions = estimate.directions;
  const Grouping& grouping = data.problem().grouping;
  const auto dof = static_cast<double>(data.count - estimate.resolved);
  const double z = critical_z(data.problem().parameters());
  const bool by_rows = outputs_ > 1 && data.linked.empty();
  column_.resize(data.cells());
  Vector row(q_.rows());
  for (Index i = 0; i < directions.rows(); ++i) {
    const Index j = directions.parameter[i];
    for (Index c = 0; c < q_.rows(); ++c) {
      const Index k = directions.column_at(grouping.group[j], c);
      const bool reaches = k >= 0 && k < estimate.resolved && i < directions.end(k);
      row[c] = reaches ? directions(i, k) : 0;
    }
    const double inverse_size = 1 / std::sqrt(dot(row, row));
    double found = 0;
    double expected = 0;
    double squares = 0;
    Products products;
    for (const Experiment& run : data.experiments) {
      // Other groups act on it through the shared parameters alone.
      const bool is_own = grouping.group_of_experiment(run.index) == grouping.group[j];
      const Index skipped = is_own ? 0 : directions.block_colours;
      const auto reaching = std::span(row).subspan(skipped);
      if (reaching.empty()) continue;
      for (Index cell = run.first_block * kLanes; cell < run.end_block * kLanes; ++cell) {
        column_[cell] = 0;
        if (leverage_[cell] == 0) continue;
        const double effect = dot(reaching, q_.column(cell).subspan(skipped)) * inverse_size;
        const double influence = effect * effect;
        column_[cell] = effect * residuals_[cell];
        found += square(column_[cell]);
        expected += influence * (1 - leverage_[cell]);
        squares += square(influence * (1 - leverage_[cell]));
      }
      if (by_rows) add_rows(data, run, products);
    }
    if (products.spread > 0) {
      const double limit = std::sqrt(1 + z * std::sqrt(products.spread) / found);
      findings.of(Check::shared_error)
          .include({std::sqrt(1 + products.total / found), std::max(limit, kNoiseRatio), j});
    }
    // Observations that the fit passes through show nothing of their noise.
    if (!(expected > 0.1)) continue;
    const double critical = f_critical(z, expected * expected / squares, dof);
    findings.of(Check::unequal_noise)
        .include({std::sqrt(found / (expected * variance)),
                  std::max(std::sqrt(critical), kErrorRatio), j});
  }
}

}  // namespace pyident
