// From a prediction to the cost and its linearisation. With r the whitened residuals and P the
// priors' sum of squares, the cost is
//
//   sum_of_squares   Σr²                                  the usual E; s² = E/dof
//   likelihood       Σr² + 2·Σ log sd + P                 known noise; s² = 1
//   concentrated     dof·(log Σr² + 2·mean log sd) + P    the unknown s² is profiled out; s² = 1
//
// where the log sd terms appear only if the sd depends on the parameters. The rows are built so
// that -2·Jᵀr is the exact gradient and JᵀJ the Fisher information. So every optimiser and every
// analysis sees a least-squares problem.
#pragma once

#include "objective/input_noise.hpp"

namespace pyident {

class Whitening {
 public:
  // `accuracy` is the relative error of the prediction. A failure is recorded in both.
  void apply(const DataSet& data, Prediction& prediction, double accuracy, Point& point);

 private:
  bool weigh_by_model_sd(const DataSet& data, Prediction& prediction);
  double add_sd_rows(const DataSet& data, const Prediction& prediction, double wrss, double dof);
  double add_priors(const NoiseModel& noise, const Point& point, Index first_row);
  double add_pin(const DataSet& data, const Prediction& prediction, Index row);
  void compute_meat(Index cells, Point& point);

  Rows rows_;
  Buffer weight_;
  InputNoise input_noise_;
};

}  // namespace pyident
