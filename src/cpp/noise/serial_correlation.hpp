// Noise with the correlation (1 - nugget)·exp(-|Δt|/τ) within a run.
//
// A scalar Kalman filter gives each observation's mean and variance given those before it. The
// likelihood is then that of independent normal observations again, in time linear in their number.
#pragma once

#include "noise/terms.hpp"

namespace pyident {

class SerialCorrelation {
 public:
  // Turns the terms of the correlated cells into those of their innovations. Returns the first cell
  // that has no variance left, or -1.
  Index filter(const DataSet& data, const Prediction& prediction, Terms& terms);
  // The same for the derivatives, in rows that Terms::fill has completed.
  void differentiate(const Prediction& prediction, Rows& rows);
  // From standardised residuals to innovations, and back, in a column of cells.
  void decorrelate(double* column) const;
  void correlate(double* column) const;

 private:
  // All is in units of the marginal standard deviation.
  struct Step {
    Index cell;
    double rho;
    double rho_by_tau;
    double nugget;
    double last_mean;  // of the correlated part, after the observation before
    double last_variance;
    double residual;
    double gain;
    double inverse_sd;  // of the innovation
  };

  std::vector<Step> steps_;
  Vector mean_by_theta_;
  Vector variance_by_theta_;
};

}  // namespace pyident
