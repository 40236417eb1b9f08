// The gradient of the cost by the adjoint method: one run forwards without sensitivities and one
// backwards, however many parameters there are. It gives no Jacobian, so no search can use it.
#pragma once

#include "integrate/adjoint.hpp"
#include "noise/whitening.hpp"

namespace pyident {

// Not with steady states or lookbacks, nor where the noise ties one cell's term to the others.
bool adjoint_applies(const DataSet& data);
// Whether it is likely to be quicker than forward sensitivities.
bool adjoint_pays(const DataSet& data);

class AdjointGradient {
 public:
  AdjointGradient(const DataSet& data, Heartbeat heartbeat);

  // A point without sensitivities, whose evaluation leaves here what compute() needs.
  Point& point() { return point_; }
  // Returns false where the gradient is left to forward sensitivities.
  bool compute(std::span<double> gradient);

 private:
  void differentiate_cost();
  Adjoint::Run differentiate_outputs(Index position, std::span<double> gradient, double& size);

  const DataSet& data_;
  const Problem& problem_;
  Point point_;
  Prediction prediction_;
  std::vector<Tape> tapes_;
  Whitening whitening_;
  Adjoint adjoint_;
  Vector by_value_;  // the derivative of the cost, as [layer][cell]
};

}  // namespace pyident
