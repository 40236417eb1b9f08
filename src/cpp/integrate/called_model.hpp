// Gives a user's function its own arguments, and rows that any simulator can take: sorted,
// distinct and free of NaN.
#pragma once

#include "model/system.hpp"

namespace pyident {

// From predictors[predictor][row] and the other arguments, it writes out[output][row]. It returns
// false where the model is not defined.
using CalledModel = std::function<bool(Index rows, std::span<const double> predictors,
                                       std::span<const double> values, std::span<double> out)>;

// Each argument is the time (0), covariate k (1 + k) or slot k (-1 - k). The model is called once
// for each combination of `values` that the rows have.
BlackBox as_black_box(CalledModel model, std::vector<Index> predictors, std::vector<Index> values);

}  // namespace pyident
