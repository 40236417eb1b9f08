// A prior is one more row of the least-squares problem.
#pragma once

#include "noise/distributions.hpp"
#include "numerics/array.hpp"

namespace pyident {

// The row is that of reweighted least squares.
inline Term cauchy_term(double y, double centre, double width) {
  const double r = (y - centre) / width;
  const double root = std::sqrt(2 / (1 + r * r));
  return {2 * std::log1p(r * r), 0, root * r, root / width};
}

// Its mean counts as an observation of θ, or of log θ. `by_mean` is then by θ itself.
inline Term prior_term(const Prior& prior, double theta, bool for_search) {
  const double value = prior.log ? std::log(theta) : theta;
  Term term = with_distribution(prior.distribution, for_search, [&](auto kind) {
    return prior.cauchy ? cauchy_term(prior.mean, value, prior.sd)
                        : kind.term(prior.mean, value, prior.sd);
  });
  // One Laplace term alone leaves θ its own variance, which is twice that of its information.
  if (!for_search && !prior.cauchy) term.by_mean = 1 / prior.sd;
  if (prior.log) term.by_mean /= theta;
  if (prior.power == 0) return term;
  // The factor adds to the score, and to the information unless it would take some away.
  const double score = term.residual * term.by_mean + prior.power / theta;
  term.misfit -= 2 * prior.power * std::log(theta);
  term.by_mean = std::hypot(term.by_mean, std::sqrt(std::max(prior.power, 0.0)) / theta);
  term.residual = score / term.by_mean;
  return term;
}

// The mean that goes with a standard normal value, if θ is the truth.
inline double prior_mean_at(const Prior& prior, double theta, double z) {
  const double centre = prior.log ? std::log(theta) : theta;
  return prior.distribution == Distribution::laplace ? Laplace::at_score(z, centre, prior.sd)
                                                     : Normal::at_score(z, centre, prior.sd);
}

// [prior][its whitened residual, then the derivative of what it observes by each θ]
inline Array<double> prior_rows(const NoiseModel& noise, const Vector& theta) {
  const Index width = 1 + std::ssize(theta);
  Array<double> rows({std::ssize(noise.priors), width}, 0);
  for (double* row = rows.data(); const Prior& prior : noise.priors) {
    const Term term = prior_term(prior, theta.at(prior.theta), false);
    row[0] = term.residual;
    row[1 + prior.theta] = term.by_mean;
    row += width;
  }
  return rows;
}

}  // namespace pyident
