// Refined weighted least squares (de Brauwere et al. 2005): E = eᵀ(Σy + G·Σx·Gᵀ)⁻¹e.
//
// With r = Σy^(-1/2)·e and A = Σy^(-1/2)·G·Σx^(1/2), that is the minimum over the input errors u
// of ‖r - A·u‖² + ‖u‖². Givens rotations eliminate u one observation at a time, as in a square-root
// information filter. What they leave of r is L⁻¹r with LLᵀ = I + AAᵀ, in time and memory linear
// in the observations.
//
// The gradient of a minimum needs no derivative of u, so J + (∂A/∂θ)·u, the Jacobian at the
// corrected inputs, gives the exact gradient with G's dependence on θ included.
#pragma once

#include <utility>

#include "model/data_set.hpp"
#include "noise/rows.hpp"

namespace pyident {

class InputNoise {
 public:
  // `weight` is Σy^(-1/2) for each cell. It, the data and the prediction must outlive their use.
  void factorise(const DataSet& data, const Prediction& prediction, const double* weight);
  // Multiplies a column of cells by L⁻¹.
  void decorrelate(double* column);
  // The same for r and J, with J taken at the corrected inputs.
  void apply(Rows& rows);
  // Of I + AAᵀ.
  [[nodiscard]] double log_determinant() const;

 private:
  // An entry of A (column 0), or of its derivative by a parameter.
  [[nodiscard]] double gain(Index observation, Index input, Index column) const;
  void estimate_errors(const double* innovations);

  const DataSet* data_ = nullptr;
  const Prediction* prediction_ = nullptr;
  const double* weight_ = nullptr;
  Index inputs_ = 0;
  std::vector<Rotation> rotations_;  // [observation][input]
  Vector errors_;                    // u, [observation][input]
  Vector triangle_;                  // the root of the information on the current readings, by rows
  Vector carried_;                   // a value for each input
};

}  // namespace pyident
