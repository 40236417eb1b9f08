// The distributions of an observation y, given the model's mean and a scale. All that the cost, the
// log-likelihood, the residuals, prediction limits and Monte Carlo know of one is in its struct:
//
//   term       its part in the cost. It runs in vector lanes, so it selects and does not branch.
//   defined    whether the mean and the scale allow y at all
//   constant   what -2 log L has beyond the term
//   sd, cdf    of y
//   spacing    between the values that y can take: 0 if it is continuous
//
// A continuous one also has its quantile `at_score`, and `tail` for censored values.
#pragma once

#include <algorithm>
#include <numbers>

#include "model/noise.hpp"
#include "numerics/special.hpp"

namespace pyident {

// One observation's part in -2 log L, as two rows of a least-squares problem (Fisher scoring):
//
//   residual        against  by_mean · ∂mean/∂θ
//   scale_residual  against  by_scale · ∂scale/∂θ
//
// Each factor is the root of the information, and each residual is the score over that root.
struct Term {
  double misfit = 0;      // r² for normal noise
  double normaliser = 0;  // the rest, as far as it depends on the parameters
  double residual = 0;
  double by_mean = 0;
  double scale_residual = 0;
  double by_scale = 0;
};

// Of log F(z), with F the distribution function and z in standard deviations.
struct Tail {
  double log;
  double slope;
  double bend;  // minus the second derivative, or a positive stand-in
};

struct Continuous {
  PYIDENT_INLINE static bool defined(double /*y*/, double /*mean*/, double sd) {
    return sd > 1e-300 && sd < kInfinity;
  }
  static double sd(double /*mean*/, double sd) { return sd; }
  static double spacing(double /*sd*/) { return 0; }
};

struct Normal : Continuous {
  PYIDENT_INLINE static Term term(double y, double mean, double sd) {
    using std::numbers::sqrt2;
    const double weight = 1 / sd;
    const double r = weight * (y - mean);
    return {r * r, 2 * lane_log(sd), r, weight, (r * r - 1) * (sqrt2 / 2), sqrt2 * weight};
  }
  static double constant(double /*y*/, double /*sd*/) { return std::log(2 * std::numbers::pi); }
  static double cdf(double y, double mean, double sd) { return normal_cdf((y - mean) / sd); }
  static double at_score(double z, double mean, double sd) { return mean + sd * z; }
  static Tail tail(double z) {
    const double log_density = -(z * z + constant(0, 1)) / 2;
    if (z > -20) {
      const double below = normal_cdf(z);
      const double slope = std::exp(log_density) / below;
      return {std::log(below), slope, slope * (slope + z)};
    }
    // Laplace's continued fraction for the Mills ratio gives slope + z without cancellation.
    double excess = 0;
    for (int k = 10; k > 0; --k) excess = k / (excess - z);
    return {log_density - std::log(excess - z), excess - z, (excess - z) * excess};
  }
};

// The scale is the standard deviation, √2 times the mean absolute error b. These rows have the
// expected information, and a residual that is linear in y, as what examines a finished fit needs.
struct Laplace : Continuous {
  PYIDENT_INLINE static Term term(double y, double mean, double sd) {
    const double weight = std::numbers::sqrt2 / sd;
    const double r = weight * (y - mean);
    return {2 * std::abs(r), 2 * lane_log(sd), r / std::numbers::sqrt2,
            weight,          std::abs(r) - 1,  1 / sd};
  }
  static double constant(double /*y*/, double /*sd*/) { return std::numbers::ln2; }
  static double cdf(double y, double mean, double sd) {
    return std::exp(tail((y - mean) / sd).log);
  }
  static double at_score(double z, double mean, double sd) {
    return mean +
           std::copysign(std::log(2 * normal_cdf(-std::abs(z))), z) * sd / std::numbers::sqrt2;
  }
  static Tail tail(double z) {
    using std::numbers::sqrt2;
    if (z < 0) return {sqrt2 * z - std::numbers::ln2, sqrt2, 1 / (1 - z)};
    const double above = std::exp(-sqrt2 * z) / 2;
    const double slope = sqrt2 * above / (1 - above);
    return {std::log1p(-above), slope, slope * (slope + sqrt2)};
  }
};

// For a search. The minimum of Σ|r| lies in kinks, so |r| becomes √(r² + ε²), which moves an
// estimate by about √ε of its standard error. The rows have its curvature, but no less than a share
// of that of reweighted least squares, which holds over a long step.
struct SmoothedLaplace : Laplace {
  PYIDENT_INLINE static Term term(double y, double mean, double sd) {
    constexpr double kSquaredWidth = 1e-8;
    constexpr double kLeastShare = 0.3;
    const double weight = std::numbers::sqrt2 / sd;
    const double r = weight * (y - mean);
    const double size = std::sqrt(r * r + kSquaredWidth);
    const double root = std::sqrt(std::max(kSquaredWidth / (size * size), kLeastShare) / size);
    return {2 * size, 2 * lane_log(sd), r / (size * root), root * weight, r * r / size - 1, 1 / sd};
  }
};

// A mean that should be 0 may fall below it by an integrator's error, and then still allows a count
// of 0. Its information, 1/mean, is capped so that the error does not count as a sensitivity.
inline constexpr double kNoCount = 1e-8;

// y·log(y/mean) - (y - mean)
PYIDENT_INLINE double half_deviance(double y, double mean) {
  const double found = (mean - y) - y * lane_log_ratio(mean, y, mean - y);
  return y > 0 ? found : mean;
}

// Where a mean is far below its count, Fisher scoring has a residual of 1/√mean, in whose round-off
// all others would drown. From this share of the count down, the rows follow the observed
// information y/mean² instead. This is the factor on such a residual; it leaves the score as it is.
inline constexpr double kFarBelow = 1e-4;
PYIDENT_INLINE double tempering(double y, double mean) {
  return y > 0 ? std::sqrt(std::min(mean / (kFarBelow * y), 1.0)) : 1;
}

struct Poisson {
  PYIDENT_INLINE static Term term(double y, double mean, double /*scale*/) {
    const double variance = y > 0 ? mean : std::max(mean, kNoCount);
    const double weight = 1 / std::sqrt(variance);
    const double factor = tempering(y, mean);
    return {2 * half_deviance(y, mean), 0, (y - variance) * weight * factor, weight / factor};
  }
  PYIDENT_INLINE static bool defined(double y, double mean, double /*scale*/) {
    return mean > (y > 0 ? 1e-290 : -100 * kNoCount) && mean < kInfinity;
  }
  static double constant(double y, double /*scale*/) {
    return 2 * (log_factorial(y) + y - (y > 0 ? y * std::log(y) : 0));
  }
  static double sd(double mean, double /*scale*/) { return std::sqrt(std::max(mean, kNoCount)); }
  static double cdf(double y, double mean, double /*scale*/) {
    return upper_gamma(y + 1, std::max(mean, 0.0));
  }
  static double spacing(double /*scale*/) { return 1; }
};

// The scale is the size k, and the variance is mean + mean²/k.
struct NegativeBinomial : Poisson {
  PYIDENT_INLINE static Term term(double y, double mean, double k) {
    const double least = y > 0 ? mean : std::max(mean, kNoCount);
    const double share = least / (least + k);
    const double weight = std::sqrt((1 - share) / least);
    const double factor = tempering(y, mean);
    const double growth = lane_log_ratio(k + mean, k, mean);
    const RisingFactorial rising(k, y);
    const double log_odds = y > 0 ? y * lane_log(share) : 0;
    // The information on k is a series in `share` (Fisher 1941). This has its first two terms, and
    // its limit for large means. It only guides the search.
    const double second = 4 / (3 * (k + 2));
    const double last = 1 / (k + 1.6) * (1.6 + 0.1 / (k + 1)) - second;
    const double rest = std::max(1 - share * (second + last * share * share * share), 0.05);
    const double by_size = share / std::sqrt(2 * k * (k + 1) * rest);
    const double score = rising.slope - growth + (mean - y) / (k + mean);
    return {2 * (k * growth - log_odds - rising.log + log_factorial_in_lanes(y)),
            0,
            (y - least) * weight * factor,
            weight / factor,
            score / by_size,
            by_size};
  }
  PYIDENT_INLINE static bool defined(double y, double mean, double k) {
    return Poisson::defined(y, mean, k) && k > 1e-30 && k < 1e30;
  }
  static double constant(double y, double /*k*/) {
    return 2 * (log_factorial(y) - log_factorial_in_lanes(y));
  }
  static double sd(double mean, double k) { return Poisson::sd(mean * (1 + mean / k), k); }
  static double cdf(double y, double mean, double k) {
    return incomplete_beta(k, y + 1, k / (k + mean));
  }

 private:
  // Close enough to keep the cost small, on which the search's idea of its round-off rests.
  PYIDENT_INLINE static double log_factorial_in_lanes(double y) {
    return (y + 0.5) * lane_log(y + 1) - y;
  }
};

// The scale is the number of trials, the mean is the probability, and y is the share of successes.
struct Binomial {
  PYIDENT_INLINE static Term term(double y, double p, double n) {
    // A probability of 1 - 1e-20 is rounded to 1, and must not rule out a failure. The
    // verdict finds a fit that ends so, as an outlier.
    const double q = std::max(1 - p, kEpsilon / 4);
    const double successes = y > 0 ? p : std::max(p, kNoCount / n);
    const double failures = y < 1 ? q : std::max(q, kNoCount / n);
    const double weight =
        std::sqrt(n / (successes * failures)) / (tempering(y, p) * tempering(1 - y, q));
    const double score = n * (y / successes - (1 - y) / failures);
    return {2 * n * (half_deviance(y, p) + half_deviance(1 - y, q)), 0, score / weight, weight};
  }
  PYIDENT_INLINE static bool defined(double y, double p, double /*n*/) {
    return Poisson::defined(y, p, 0) && p < 1 + (y < 1 ? 4 * kEpsilon : kNoCount);
  }
  static double constant(double y, double n) {
    const double successes = std::round(y * n);
    return Poisson::constant(successes, 0) + Poisson::constant(n - successes, 0) -
           Poisson::constant(n, 0);
  }
  static double sd(double p, double n) { return Poisson::sd(n * p * (1 - p), 0) / n; }
  static double cdf(double y, double p, double n) {
    const double successes = std::round(y * n);
    return successes >= n ? 1 : incomplete_beta(n - successes, successes + 1, 1 - p);
  }
  static double spacing(double n) { return 1 / n; }
};

// Calls `use` with the struct of a distribution.
template <class Use>
PYIDENT_INLINE auto with_distribution(Distribution distribution, bool for_search, Use use) {
  switch (distribution) {
    case Distribution::laplace:
      return for_search ? use(SmoothedLaplace()) : use(Laplace());
    case Distribution::poisson:
      return use(Poisson());
    case Distribution::negative_binomial:
      return use(NegativeBinomial());
    case Distribution::binomial:
      return use(Binomial());
    case Distribution::normal:
      break;
  }
  return use(Normal());
}

}  // namespace pyident
