// Gives a user's function its own arguments, and rows that any simulator can take: sorted,
// distinct and free of NaN.
#pragma once

#include "model/system.hpp"

namespace pyident {

// From predictors[predictor][row] and the other arguments, it writes out[output][row]. It returns
// false where the model is not defined.
using CalledModel = std::function<bool(Index rows, std::span<const double> predictors,
                                       std::span<const double> values, std::span<double> out)>;

// A predictor is the time (0), covariate k (1 + k) or slot k (-1 - k). `values` are slots.
BlackBox as_black_box(CalledModel model, std::vector<Index> predictors, std::vector<Index> values);

}  // namespace pyident
