// The observations of data set 0 as one vector, with the model and its noise at one θ. This is what
// the analyses know of the noise. Observations come output by output, in the user's order of rows,
// and on the scale of their noise.
#pragma once

#include "noise/standardised.hpp"

namespace pyident {

class Linearisation {
 public:
  // If `planned`, the observations are placeholders, and the model's values stand in for them.
  Linearisation(const Problem& problem, std::span<const double> theta, bool sensitivities,
                bool planned, Heartbeat heartbeat);
  Linearisation(const Linearisation&) = delete;
  Linearisation& operator=(const Linearisation&) = delete;

  // L⁻¹·values, with LLᵀ the covariance of the residuals up to s². `values` is [observation]...
  Array<double> whiten(const Array<double>& values);
  // Of the observations in their own units, without priors. Unless the noise is known, s² is at its
  // best, E/N. A robust loss has none: NaN.
  [[nodiscard]] double log_likelihood() const;
  // See Standardised.
  [[nodiscard]] Array<double> normal_scores() const;
  [[nodiscard]] Array<double> quantiles(double z) const;
  // Turns a normal score for each observation into its value, in the user's own units.
  void draw(std::span<double> scores) const;

  Status status = Status::ok;
  bool has_values = true;  // the status is then only that of the cost
  Array<std::int64_t> output;
  Array<std::int64_t> row;       // in the user's table
  Array<std::int64_t> position;  // in the core's
  Array<std::int64_t> experiment;
  Array<bool> is_log;
  Array<double> censoring;  // -1 below its limit, 1 above, otherwise 0
  Array<double> observed;   // a censored value's limit; a binomial one's share of successes
  Array<double> fitted;
  Array<double> jacobian;   // [observation][θ], not whitened
  Array<double> sd;         // up to s, and without the noise of the inputs
  Array<double> spacing;    // of the values that it can take, or 0
  Array<double> residuals;  // whitened
  // The mean of a whitened residual, per s², that comes of taking its sd from its own observation.
  Array<double> weighting_bias;

 private:
  void list_observations();
  void observe_the_model();
  template <class ByCell>
  [[nodiscard]] Array<double> gather(ByCell by_cell) const;

  DataSet data_;
  Prediction prediction_;
  Standardised terms_;
  std::vector<Index> cells_;
};

}  // namespace pyident
