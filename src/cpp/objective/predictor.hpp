// From parameter vectors to predictions: packs their experiments into lanes, has them
// simulated, and computes the outputs.
#pragma once

#include "integrate/simulator.hpp"
#include "objective/point.hpp"

namespace pyident {

class Predictor {
 public:
  Predictor(const Problem& problem, Heartbeat heartbeat);

  // The points agree in `linearise`.
  void predict(std::span<const Request> requests, std::span<Prediction> predictions);
  [[nodiscard]] Index width() const { return simulators_.width(); }
  [[nodiscard]] double rtol(const Point& point) const;

 private:
  struct Work {
    Point* point = nullptr;
    Prediction* prediction = nullptr;
  };

  void finish_pending();
  void compute_outputs(const Trajectory& trajectory, Prediction& prediction);

  const Problem& problem_;
  Heartbeat heartbeat_;
  SimulatorChain simulators_;
  std::array<Trajectory, kLanes> trajectories_;
  std::array<Work, kLanes> work_;
  Index pending_ = 0;
  Buffer derivative_;
  Buffer outputs_;
};

}  // namespace pyident
