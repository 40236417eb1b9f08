// Samples from a model that can only be called, with sensitivities by differences.
#pragma once

#include "integrate/trajectory.hpp"

namespace pyident {

class BlackBoxSampler {
 public:
  void run(Trajectory& trajectory, const Heartbeat& heartbeat);

 private:
  bool call(const Trajectory& trajectory, Vector& out) const;
  bool difference(Trajectory& trajectory, Index parameter);
  static void store(Trajectory& trajectory, const Vector& values, Index column);

  Vector covariates_;
  Vector centre_;
  Vector near_;
  Vector far_;
};

}  // namespace pyident
