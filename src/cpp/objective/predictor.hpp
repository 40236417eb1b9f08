// From parameter vectors to predictions: packs their experiments into lanes, has them
// simulated, and computes the outputs.
#pragma once

#include <map>

#include "integrate/simulator.hpp"
#include "objective/point.hpp"

namespace pyident {

class Predictor {
 public:
  Predictor(const Problem& problem, Heartbeat heartbeat);

  // The points agree in `linearise`.
  void predict(std::span<const Request> requests, std::span<Prediction> predictions);
  [[nodiscard]] Index width() const { return simulators_.width(); }
  [[nodiscard]] double rtol(const Request& request) const;

 private:
  struct Work {
    Point* point = nullptr;
    Prediction* prediction = nullptr;
  };

  // Of one output in one experiment.
  struct Largest {
    double signal = 0;  // an observation over its sd
    double value = 0;
    double error = 0;  // among those that are too large
  };

  void enqueue(const Request& request, Prediction& prediction, Index position);
  void simulate_pending();
  bool has_unresolved_output(const Trajectory& trajectory);
  void finish_pending();
  void compute_outputs(const Trajectory& trajectory, Prediction& prediction);

  const Problem& problem_;
  Heartbeat heartbeat_;
  SimulatorChain simulators_;
  std::array<Trajectory, kLanes> trajectories_;
  std::array<Work, kLanes> work_;
  Index pending_ = 0;
  std::map<std::pair<const Request*, Index>, SteadyStart> steady_starts_;  // by group
  Buffer derivative_;
  Buffer outputs_;
  std::vector<Largest> largest_;
};

}  // namespace pyident
