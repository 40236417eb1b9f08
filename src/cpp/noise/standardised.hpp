// A prediction's residuals on the scale of their noise, for whatever examines a finished fit.
#pragma once

#include "noise/input_noise.hpp"
#include "noise/serial_correlation.hpp"

namespace pyident {

class Standardised : public Terms {
 public:
  // The data and the prediction must outlive their use. `residual` becomes L⁻¹(y - ŷ), with LLᵀ
  // the covariance of the observations up to s².
  void compute(const DataSet& data, const Prediction& prediction);

  // out = L⁻¹·values, with a value for each cell.
  void whiten(const double* values, double* out);
  // Residuals that are independent and normal, with sd s, under any right model: the randomised
  // quantile residuals of Dunn and Smyth (1996). For normal noise they are `residual`.
  void normal_scores(Buffer& scores) const;
  // The reverse, for every cell: it gives observations on the scale of their noise.
  void observations_at(Buffer& scores) const;
  // Of one observation by itself. `z` is the normal score of the probability.
  [[nodiscard]] double quantile(Index cell, double z) const;
  [[nodiscard]] double sd(Index cell) const;
  [[nodiscard]] double spacing(Index cell) const;
  // What -2 log L of the observations in their own units has beyond the terms.
  [[nodiscard]] double constant() const;

  // An sd that is taken from its own observation skews the residual. This gives the factors that
  // take it from the fitted value instead, and says whether any differs from 1.
  bool weigh_by_fitted(Buffer& factors) const;

 private:
  // Calls use(the cell's distribution, its mean, its scale).
  template <class Use>
  double with_cell(Index cell, Use use) const;

  const DataSet* data_ = nullptr;
  const Prediction* prediction_ = nullptr;
  InputNoise input_noise_;
  SerialCorrelation serial_;
};

}  // namespace pyident
