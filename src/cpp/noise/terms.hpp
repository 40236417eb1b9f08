// The terms of all cells, for noise whose weights depend on the parameters.
#pragma once

#include "model/data_set.hpp"
#include "noise/rows.hpp"

namespace pyident {

class Terms {
 public:
  // Returns the first cell whose noise is not defined at this prediction, or -1. It gets no term.
  Index compute(const DataSet& data, const Prediction& prediction);
  // Completes rows that `by_mean` has weighed: their residuals, and the rows of the scales below.
  void fill(const Prediction& prediction, Rows& rows) const;

  // The sums, and the rest of Term for each cell. An empty cell has zeros.
  double misfit = 0;
  double normaliser = 0;
  Buffer residual;
  Buffer by_mean;
  Buffer scale_residual;
  Buffer by_scale;
  Buffer sd;
};

}  // namespace pyident
