// The terms of all cells, for noise that is more than a fixed weight on each squared residual.
#pragma once

#include "model/data_set.hpp"
#include "noise/rows.hpp"

namespace pyident {

class Terms {
 public:
  // Returns the first cell whose noise is not defined at this prediction, or -1. It gets no term.
  Index compute(const DataSet& data, const Prediction& prediction, bool for_search);
  // Completes rows that `by_mean` has weighed: their residuals, and the rows of the scales below.
  void fill(const DataSet& data, const Prediction& prediction, Rows& rows) const;

  // The sums, and the rest of Term for each cell. An empty cell has zeros.
  double misfit = 0;
  double normaliser = 0;
  Buffer residual;
  Buffer by_mean;
  Buffer scale_residual;
  Buffer by_scale;
  Buffer scale;

 private:
  void censor(const DataSet& data, const Prediction& prediction);

  Vector
      mixed_;  // for each censored cell, whose one row has the scale's derivative too: its factor
};

}  // namespace pyident
