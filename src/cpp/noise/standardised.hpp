// A prediction's residuals on the scale of their noise, for whatever examines a finished fit.
#pragma once

#include "noise/input_noise.hpp"
#include "noise/terms.hpp"

namespace pyident {

class Standardised : public Terms {
 public:
  // The data and the prediction must outlive their use. `residual` becomes L⁻¹(y - ŷ), with LLᵀ
  // the covariance of the observations up to s².
  void compute(const DataSet& data, const Prediction& prediction) {
    Terms::compute(data, prediction);
    cells_ = prediction.cells;
    linked_ = !data.problem().noise.inputs.empty();
    if (!linked_) return;
    input_noise_.factorise(data, prediction, by_mean.data());
    input_noise_.decorrelate(residual.data());
    misfit = squared_norm(residual.data(), cells_);
    normaliser += input_noise_.log_determinant();
  }

  // out = L⁻¹·values, with a value for each cell.
  void whiten(const double* values, double* out) {
    weigh(by_mean.data(), values, cells_, out);
    if (linked_) input_noise_.decorrelate(out);
  }

  // An sd that is taken from its own observation skews the residual. This gives the factors that
  // take it from the fitted value instead, and says whether any differs from 1.
  bool weigh_by_fitted(const DataSet& data, const Prediction& prediction, Buffer& factors) const {
    factors.assign(cells_, 1);
    bool any = false;
    for (Index cell = 0; cell < cells_ && !linked_; ++cell) {
      const OutputNoise& own = data.problem().noise.outputs[data.blocks[cell / kLanes].output];
      if (own.log || own.relative == 0 || by_mean[cell] == 0) continue;
      const double change = std::abs(prediction.at(0, 0)[cell]) - std::abs(data.observed[cell]);
      // A fitted value near zero must not make a huge weight.
      factors[cell] = 1 / std::max(1 + own.relative * change / sd[cell], 0.1);
      any = true;
    }
    return any;
  }

 private:
  InputNoise input_noise_;
  Index cells_ = 0;
  bool linked_ = false;
};

}  // namespace pyident
