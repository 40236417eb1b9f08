// From a prediction to the cost and its linearisation. With r the whitened residuals and P the
// priors' sum of squares, the cost is
//
//   sum_of_squares   Σr²                                  the usual E; s² = E/dof
//   likelihood       Σr² + 2·Σ log sd + P                 known noise; s² = 1
//   concentrated     dof·(log Σr² + 2·mean log sd) + P    the unknown s² is profiled out; s² = 1
//
// where the log sd terms appear only if the sd depends on the parameters. Any other distribution
// has its own -2 log L in the second form. The rows are built so that -2·Jᵀr is the exact gradient
// and JᵀJ the Fisher information. So every optimiser and every analysis sees a least-squares
// problem.
#pragma once

#include "noise/input_noise.hpp"
#include "noise/robust_loss.hpp"
#include "noise/serial_correlation.hpp"

namespace pyident {

class Whitening {
 public:
  explicit Whitening(const NoiseModel& noise)
      : noise_(noise), by_terms_(noise.by_terms()), robust_loss_(noise) {}

  // `accuracy` is the relative error of the prediction. A failure is recorded in it.
  void apply(const DataSet& data, Prediction& prediction, double accuracy, Point& point);
  // As apply() has left them, if the point is not linearised.
  Rows& rows() { return rows_; }

 private:
  bool factorise(const DataSet& data, Index data_rows, Point& point);
  double concentrate(const DataSet& data, double dof, Point& point);
  double add_priors(const DataSet& data, const Point& point, Index first_row);
  double add_pin(const DataSet& data, const Prediction& prediction, Index row);

  const NoiseModel& noise_;
  bool by_terms_;
  Rows rows_;
  Terms terms_;
  SerialCorrelation serial_;
  InputNoise input_noise_;
  RobustLoss robust_loss_;
};

}  // namespace pyident
