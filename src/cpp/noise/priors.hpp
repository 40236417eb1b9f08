// A prior is one more row of the least-squares problem.
#pragma once

#include "noise/distributions.hpp"
#include "numerics/array.hpp"

namespace pyident {

// Its mean counts as an observation of θ, or of log θ. `by_mean` is then by θ itself.
inline Term prior_term(const Prior& prior, double theta, bool for_search) {
  Term term = with_distribution(prior.distribution, for_search, [&](auto kind) {
    return kind.term(prior.mean, prior.log ? std::log(theta) : theta, prior.sd);
  });
  if (prior.log) term.by_mean /= theta;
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
