// Samples from a model that can only be called, with sensitivities by differences.
#pragma once

#include "integrate/simulator.hpp"

namespace pyident {

class BlackBoxSampler final : public Simulator {
 public:
  void run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat) override;

 private:
  // What one step showed, in the output where each is largest.
  struct Difference {
    bool ok = false;
    double change = 0;     // the first difference, over the output's size
    double curvature = 0;  // the second difference over the first, or 0 if it is within the noise
  };

  bool call(const Trajectory& trajectory, Vector& out) const;
  Difference differ(Trajectory& trajectory, Index parameter, double wanted_step);
  bool difference(Trajectory& trajectory, Index parameter, const Heartbeat& heartbeat);
  static void store(Trajectory& trajectory, const Vector& values, Index column);

  Vector covariates_;
  Vector centre_;
  Vector near_;
  Vector far_;
  Vector derivative_;
};

}  // namespace pyident
