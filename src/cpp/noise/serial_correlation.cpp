#include "noise/serial_correlation.hpp"

#include <numbers>
#include <utility>

namespace pyident {

using std::numbers::sqrt2;

Index SerialCorrelation::filter(const DataSet& data, const Prediction& prediction, Terms& terms) {
  steps_.clear();
  double mean = 0;
  double variance = 0;
  double determinant = 1;
  double last_decay = kNaN;
  double lost = 0;  // 1 - ρ
  for (const auto [cell, gap] : data.series) {
    const double tau = prediction.at(2, 0)[cell];
    const double nugget = prediction.at(3, 0)[cell];
    const double decay = gap / tau;
    if (decay != last_decay) lost = -std::expm1(-decay);
    last_decay = decay;
    const double rho = 1 - lost;
    const double expected = rho * rho * variance + lost * (2 - lost) * (1 - nugget);
    const double total = expected + nugget;
    if (!(tau > 0 && nugget >= 0 && nugget <= 1 && total > 1e-30)) return cell;

    const double own = terms.residual[cell];
    const Step& step =
        steps_.emplace_back(Step{cell, rho, rho > 0 ? rho * decay / tau : 0, nugget, mean, variance,
                                 own, expected / total, 1 / std::sqrt(total)});
    const double innovation = own - rho * mean;
    const double r = terms.residual[cell] = innovation * step.inverse_sd;
    terms.scale_residual[cell] = (r * r - 1) / sqrt2;
    terms.misfit += r * r - own * own;
    mean = rho * mean + step.gain * innovation;
    variance = step.gain * nugget;
    determinant *= total;
    if (determinant < 1e-250) terms.normaliser += std::log(std::exchange(determinant, 1));
  }
  terms.normaliser += std::log(determinant);
  return -1;
}

void SerialCorrelation::differentiate(const Prediction& prediction, Rows& rows) {
  mean_by_theta_.assign(prediction.columns, 0);
  variance_by_theta_.assign(prediction.columns, 0);
  for (const auto& [cell, rho, rho_by_tau, nugget, last_mean, last_variance, residual, gain,
                    inverse_sd] : steps_) {
    const double mean = rho * last_mean;
    const double precision = inverse_sd * inverse_sd;
    for (Index c = 1; c < prediction.columns; ++c) {
      double& mean_row = rows(cell, c);
      double& scale_row = rows(prediction.cells + cell, c);
      const double d_rho = rho_by_tau * prediction.at(2, c)[cell];
      const double d_nugget = prediction.at(3, c)[cell];
      // Most parameters move the model alone, or another output's noise.
      if (d_rho == 0 && d_nugget == 0 && scale_row == 0 && variance_by_theta_[c] == 0) {
        const double d_innovation = mean_row + rho * mean_by_theta_[c];
        mean_by_theta_[c] = rho * mean_by_theta_[c] - gain * d_innovation;
        mean_row = d_innovation * inverse_sd;
        continue;
      }
      const double d_log_sd = scale_row * (sqrt2 / 2);
      const double d_mean = d_rho * last_mean + rho * mean_by_theta_[c];
      const double d_total = 2 * rho * d_rho * (last_variance - 1 + nugget) +
                             rho * rho * (variance_by_theta_[c] + d_nugget);
      const double d_gain = (d_total - d_nugget - gain * d_total) * precision;
      const double d_innovation = -mean_row - residual * d_log_sd - d_mean;
      mean_by_theta_[c] = d_mean + d_gain * (residual - mean) + gain * d_innovation;
      variance_by_theta_[c] = d_gain * nugget + gain * d_nugget;
      mean_row = (mean_row + mean * d_log_sd + d_mean) * inverse_sd;
      scale_row += d_total * precision * (sqrt2 / 2);
    }
  }
}

void SerialCorrelation::decorrelate(double* column) const {
  for (double mean = 0; const Step& step : steps_) {
    const double innovation = column[step.cell] - step.rho * mean;
    column[step.cell] = innovation * step.inverse_sd;
    mean = step.rho * mean + step.gain * innovation;
  }
}

void SerialCorrelation::correlate(double* column) const {
  for (double mean = 0; const Step& step : steps_) {
    const double innovation = column[step.cell] / step.inverse_sd;
    column[step.cell] = step.rho * mean + innovation;
    mean = step.rho * mean + step.gain * innovation;
  }
}

}  // namespace pyident
