// Refined weighted least squares (de Brauwere et al. 2005): E = eᵀ(Σy + G·Σx·Gᵀ)⁻¹e.
//
// With r = Σy^(-1/2)·e and A = Σy^(-1/2)·G·Σx^(1/2), that is the minimum over the input errors u
// of ‖r - A·u‖² + ‖u‖². The gradient of a minimum needs no derivative of u, so J + (∂A/∂θ)·u, the
// Jacobian at the corrected inputs, gives the exact gradient with G's dependence on θ included.
#pragma once

#include "model/data_set.hpp"
#include "objective/rows.hpp"

namespace pyident {

class InputNoise {
 public:
  [[nodiscard]] static Index extra_rows(const DataSet& data);
  // Projects the input errors out of the rows of the cells, adding rows from `first_extra` on.
  void apply(const DataSet& data, const Prediction& prediction, Rows& rows, Index first_extra);

 private:
  Matrix basis_;  // [A; I], made orthonormal
  Vector column_;
};

}  // namespace pyident
