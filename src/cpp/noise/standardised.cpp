#include "noise/standardised.hpp"

#include <tuple>
#include <utility>

#include "noise/distributions.hpp"
#include "numerics/random.hpp"

namespace pyident {
namespace {

// The least multiple of the spacing at which the distribution function reaches p.
template <class Kind>
double count_quantile(double z, double mean, double scale) {
  const double spacing = Kind::spacing(scale);
  const double most = std::is_same_v<Kind, Binomial> ? scale : kInfinity;
  if (!Kind::defined(0, mean, scale)) return kNaN;
  if (!std::isfinite(z + scale)) return std::isfinite(scale) ? (z < 0 ? 0 : most * spacing) : kNaN;
  const double p = std::min(normal_cdf(z), 1 - kEpsilon);
  const auto reaches = [&](double count) { return !(Kind::cdf(count * spacing, mean, scale) < p); };
  // A bracket grows from the normal approximation, which is seldom more than a count or two off.
  double high = std::clamp(std::round((mean + z * Kind::sd(mean, scale)) / spacing), 0.0, most);
  double low = high - 1;
  for (double step = 1; !reaches(high); step *= 2)
    low = std::exchange(high, std::min(high + step, most));
  for (double step = 1; low >= 0 && reaches(low); step *= 2)
    high = std::exchange(low, std::max(low - step, -1.0));
  while (high - low > std::max(1.0, 1e-15 * high)) {
    const double middle = std::floor((low + high) / 2);
    (reaches(middle) ? high : low) = middle;
  }
  return high * spacing;
}

}  // namespace

template <class Use>
double Standardised::with_cell(Index cell, Use use) const {
  return with_distribution(data_->noise_of(cell).distribution, false, [&](auto kind) {
    return use(kind, prediction_->at(0, 0)[cell], scale[cell]);
  });
}

void Standardised::compute(const DataSet& data, const Prediction& prediction) {
  data_ = &data;
  prediction_ = &prediction;
  Terms::compute(data, prediction, false);
  if (data.problem().noise.correlated()) serial_.filter(data, prediction, *this);
  if (data.linked.empty()) return;
  input_noise_.factorise(data, prediction, by_mean.data());
  input_noise_.decorrelate(residual.data());
  misfit = squared_norm(residual.data(), prediction.cells);
  normaliser += input_noise_.log_determinant();
}

void Standardised::whiten(const double* values, double* out) {
  weigh(by_mean.data(), values, prediction_->cells, out);
  serial_.decorrelate(out);
  if (!data_->linked.empty()) input_noise_.decorrelate(out);
}

void Standardised::normal_scores(Buffer& scores) const {
  scores = residual;
  if (!data_->problem().noise.by_terms()) return;
  // The random numbers go to the observations in an order that the user's rows do not decide.
  std::vector<std::tuple<Index, double, double, double, Index>> order;
  const auto add = [&](Index cell, double side) {
    order.emplace_back(data_->blocks[cell / kLanes].output, prediction_->at(0, 0)[cell],
                       data_->observed[cell], side, cell);
  };
  for (const auto [cell, side] : data_->censored) add(cell, side);
  for (Index cell = 0; cell < prediction_->cells; ++cell) {
    if (data_->measured[cell] != 0 && data_->noise_of(cell).distribution != Distribution::normal)
      add(cell, 0);
  }
  std::ranges::sort(order);
  // Data sets get different ones, or the false alarms of a batch would all come together.
  std::uint64_t seed = 0;
  for (const auto& [output, mean, y, side, cell] : order) {
    const double count = spacing(cell) > 0 ? std::round(y / spacing(cell)) : side + 1;
    seed = seed * 1000003 + static_cast<std::uint64_t>(std::fmod(count, 1e6));
  }
  for (RandomStream random(seed, 0); const auto& each : order) {
    const auto [output, fitted, y, side, cell] = each;
    const double share = random.uniform();
    const double p = with_cell(cell, [&, y = y, side = side](auto kind, double mean, double own) {
      const double step = kind.spacing(own);
      const double upto = kind.cdf(y, mean, own);
      if (side != 0) return side < 0 ? share * upto : std::lerp(upto, 1.0, share);
      return step == 0 ? upto : std::lerp(y > 0 ? kind.cdf(y - step, mean, own) : 0, upto, share);
    });
    scores[cell] = normal_quantile(std::clamp(p, kEpsilon, 1 - kEpsilon));
  }
}

void Standardised::observations_at(Buffer& scores) const {
  serial_.correlate(scores.data());
  for (Index cell = 0; cell < prediction_->cells; ++cell) {
    if (data_->weight[cell] != 0) scores[cell] = quantile(cell, scores[cell]);
  }
}

double Standardised::quantile(Index cell, double z) const {
  return with_cell(cell, [z]<class Kind>(Kind /*kind*/, double mean, double own) {
    if constexpr (std::is_base_of_v<Continuous, Kind>) {
      return Kind::at_score(z, mean, own);
    } else {
      return count_quantile<Kind>(z, mean, own);
    }
  });
}

double Standardised::sd(Index cell) const {
  return with_cell(cell, [](auto kind, double mean, double own) { return kind.sd(mean, own); });
}

double Standardised::spacing(Index cell) const {
  return with_cell(cell, [](auto kind, double /*mean*/, double own) { return kind.spacing(own); });
}

double Standardised::constant() const {
  double sum = 0;
  for (Index cell = 0; cell < prediction_->cells; ++cell) {
    if (data_->measured[cell] == 0) continue;
    const double y = data_->observed[cell];
    sum += with_cell(cell,
                     [y](auto kind, double /*mean*/, double own) { return kind.constant(y, own); });
    // The density of y is that of log y, over y.
    if (data_->noise_of(cell).log) sum += 2 * y;
  }
  return sum;
}

bool Standardised::weigh_by_fitted(Buffer& factors) const {
  factors.assign(prediction_->cells, 1);
  bool any = false;
  for (Index cell = 0; cell < prediction_->cells && data_->linked.empty(); ++cell) {
    const OutputNoise& own = data_->noise_of(cell);
    if (own.log || own.relative == 0 || own.correlated || data_->measured[cell] == 0) continue;
    const double change = std::abs(prediction_->at(0, 0)[cell]) - std::abs(data_->observed[cell]);
    // A fitted value near zero must not make a huge weight.
    factors[cell] =
        1 / std::max(1 + own.relative * change / (own.scaled ? data_->sd[cell] : scale[cell]), 0.1);
    any = true;
  }
  return any;
}

}  // namespace pyident
