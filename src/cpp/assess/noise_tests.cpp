#include "assess/noise_tests.hpp"

#include <numeric>

#include "numerics/quantiles.hpp"
#include "numerics/special.hpp"

namespace pyident {
namespace {

// For each check, shared among its outputs and axes. The checks overlap, and not all apply to one
// fit, so together they fail about 1% of right models (tests/analyses/test_poor_fit.py).
constexpr double kFalseAlarms = 0.004;
// A normal score with a probability of 1e-9. Among a million observations, that is still rare.
constexpr double kImpossible = 6;
// The partial correlation at lag 2 that makes standard errors too small by about 10%.
constexpr double kSecondLag = 0.1;
// That of t(4) is 1.14, and makes standard errors too small by 1.33; that of normal noise is 1.31.
constexpr double kFlatterPeak = 1.1;
// Of the length of all series together. With a longer τ, the noise can be any shape that the model
// lacks.
constexpr double kLongestMemory = 1;
// In standard errors: a smaller pull by a prior does no harm.
constexpr double kLeastPull = 0.5;

template <class Visit>
void for_cells_of(const DataSet& data, Index output, Visit visit) {
  data.for_each_observation([&](Index /*position*/, Index cell, Index own, Index /*row*/) {
    if (own == output) visit(cell);
  });
}

// The root of Pearson's mean square. A count's r² has a variance of up to 2 + 1/variance, so those
// with a variance below 1 weigh less.
Finding overdispersion(const Estimate& estimate, Index output, double z) {
  const Standardised& noise = estimate.noise;
  double weights = 0;
  double squares = 0;
  double spread = 0;
  for_cells_of(estimate.data(), output, [&](Index cell) {
    const double variance = square(noise.sd(cell) / noise.spacing(cell));
    const double weight = std::min(variance, 1.0);
    weights += weight;
    squares += weight * square(noise.residual[cell]);
    spread += weight * weight * (2 + 1 / variance);
  });
  const double dof = 2 * weights * weights / spread;
  if (!(dof > 2)) return {};
  return {std::sqrt(squares / weights),
          std::max(std::sqrt(f_critical(z, dof, kInfinity)), kNoiseRatio), output};
}

// The errors of an L1 estimate go with the sparsity of the residuals at 0. This is that of the
// noise over Laplace's, from the mean of exp(-c·|r|/b) (Baringhaus and Henze 1991), without the
// residuals that the fit passes through.
Finding sparsity(const Estimate& estimate, Index output, double z) {
  const DataSet& data = estimate.data();
  Vector sizes;
  bool censored = false;
  for_cells_of(data, output, [&](Index cell) {
    censored |= data.measured[cell] == 0;
    sizes.push_back(std::numbers::sqrt2 * std::abs(estimate.noise.residual[cell]));
  });
  std::erase_if(sizes, [](double size) { return size < 1e-3; });
  if (censored || sizes.size() < 20) return {};
  constexpr double kC = 4;  // of 1.5 to 6, it has about the most power against Student's t(4)
  const auto count = static_cast<double>(sizes.size());
  const double b = std::reduce(sizes.begin(), sizes.end()) / count;
  double peak = 0;
  for (const double size : sizes) peak += (1 + kC) * std::exp(-kC * size / b) / count;
  const double variance = square(1 + kC) / (1 + 2 * kC) - 1 - square(kC / (1 + kC));
  return {1 / peak, std::max(std::exp(z * std::sqrt(variance / count)), kFlatterPeak), output};
}

// AR(1) leaves an innovation independent of the residual two steps back. Drift beneath white noise
// does not. This is the score test for a nugget.
void test_memory(const Estimate& estimate, Index output, double z, Findings& findings) {
  const DataSet& data = estimate.data();
  const Prediction& prediction = estimate.prediction;
  std::array<double, 2> before = {};  // the residuals one and two steps back
  double rho = 0;                     // between those
  double products = 0;
  double squares = 0;
  double innovations = 0;
  double count = 0;
  double length = 0;  // of the series, in units of τ
  bool estimated = false;
  for (Index place = 0; const auto [cell, gap] : data.series) {
    if (data.blocks[cell / kLanes].output != output) continue;
    place = std::isinf(gap) ? 0 : place + 1;
    if (const double innovation = estimate.noise.residual[cell]; place >= 2 && rho < 1) {
      const double earlier = (before[1] - rho * before[0]) / std::sqrt(1 - rho * rho);
      products += innovation * earlier;
      squares += earlier * earlier;
      innovations += innovation * innovation;
      ++count;
    }
    const double decay = gap / prediction.at(2, 0)[cell];
    length += place > 0 ? decay : 0;
    rho = std::exp(-decay) * (1 - prediction.at(3, 0)[cell]);
    before = {(data.observed[cell] - prediction.at(0, 0)[cell]) / estimate.noise.scale[cell],
              before[0]};
    for (Index c = 1; c < prediction.columns; ++c) estimated |= prediction.at(2, c)[cell] != 0;
  }
  if (estimated) findings.of(Check::noise_memory).include({1 / length, kLongestMemory, output});
  if (count < 8) return;
  findings.of(Check::noise_shape)
      .include({products / std::sqrt(squares * innovations),
                std::max(z / std::sqrt(count), kSecondLag), output});
}

Finding prior_conflict(const Estimate& estimate, const Prior& prior, double z) {
  const double theta = estimate.point.theta[prior.theta];
  const double sd = prior.sd * (prior.log ? theta : 1);
  const double leverage = estimate.covariance->matrix(prior.theta, prior.theta) / (sd * sd);
  const double residual = std::abs(prior.mean - (prior.log ? std::log(theta) : theta)) / prior.sd;
  if (prior.cauchy || prior.power != 0) return {};
  if (prior.distribution == Distribution::laplace)
    z = -std::log(2 * normal_cdf(-z)) / std::numbers::sqrt2;
  return conflict(residual, leverage, z, prior.theta);
}

}  // namespace

double critical_z(Index parts) {
  return normal_critical(kFalseAlarms / static_cast<double>(parts));
}

Finding conflict(double residual, double leverage, double z, Index culprit) {
  if (!(leverage > 0 && leverage < 0.999)) return {};
  return {residual / std::sqrt(1 - leverage),
          std::max(z, kLeastPull / std::sqrt(leverage * (1 - leverage))), culprit};
}

void test_noise(const Estimate& estimate, const Buffer& scores, Findings& findings) {
  const DataSet& data = estimate.data();
  const NoiseModel& noise = data.problem().noise;
  for (Index output = 0; output < std::ssize(noise.outputs) && noise.by_terms(); ++output) {
    const OutputNoise& own = noise.outputs[output];
    const double z = critical_z(2 * std::ssize(noise.outputs));
    if (own.counts()) {
      for_cells_of(data, output, [&](Index cell) {
        findings.of(Check::outlier).include({std::abs(scores[cell]), kImpossible, output});
      });
    }
    // An estimated size takes up any overdispersion.
    if (own.counts() && own.distribution != Distribution::negative_binomial) {
      Finding& chi_square = findings.of(Check::chi_square);
      if (!chi_square.failed()) chi_square.include(overdispersion(estimate, output, z));
    }
    if (own.distribution == Distribution::laplace)
      findings.of(Check::noise_shape).include(sparsity(estimate, output, z));
    if (own.correlated) test_memory(estimate, output, z, findings);
  }
  for (const Prior& prior : data.priors) {
    const double z = critical_z(2 * std::ssize(data.priors));
    findings.of(Check::prior_conflict).include(prior_conflict(estimate, prior, z));
  }
}

}  // namespace pyident
