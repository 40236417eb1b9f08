// From parameter vectors to predictions: packs their experiments into lanes, has them
// simulated, and computes the outputs.
#pragma once

#include <atomic>
#include <map>

#include "integrate/simulator.hpp"
#include "objective/point.hpp"

namespace pyident {

class Predictor {
 public:
  Predictor(const Problem& problem, Heartbeat heartbeat);

  // The points agree in `linearise`, and are no more than width(). The team may be null.
  void predict(std::span<const Request> requests, std::span<Prediction> predictions, Team* team);
  // Computes the outputs and their derivatives again, from the samples that `prediction` has kept.
  // θ may differ from the request's in parameters on which no state depends.
  void recompute_outputs(const Request& request, const Vector& theta, Prediction& prediction);
  [[nodiscard]] Index width() const { return simulators_.width(); }
  [[nodiscard]] double rtol(const Request& request) const;

 private:
  // One experiment of one request.
  struct Run {
    const Request* request = nullptr;
    Prediction* prediction = nullptr;
    Index position = 0;
    std::atomic<Index>* failed = nullptr;  // the `order` of a run of its request that has failed
    SteadyStart* steady_start = nullptr;
    bool waits = false;  // for an earlier run to find that start
    Index order = 0;
    Status status = Status::ok;
    bool stiff = false;
    Index steps = 0;
    Failure failure;
  };

  // Of one output in one experiment.
  struct Largest {
    double signal = 0;  // an observation over its sd
    double value = 0;
    double error = 0;  // among those that are too large
  };

  void spread(std::span<Run> runs, Team* team);
  void simulate(std::span<Run> runs);
  void simulate_pending();
  bool has_unresolved_output(const Trajectory& trajectory);
  void finish_pending();
  void compute_outputs(const Trajectory& trajectory, Prediction& prediction);

  const Problem& problem_;
  Heartbeat heartbeat_;
  SimulatorChain simulators_;
  std::array<Trajectory, kLanes> trajectories_;
  std::array<Run*, kLanes> work_ = {};
  Index pending_ = 0;
  Buffer derivative_;
  Buffer outputs_;
  std::vector<Largest> largest_;
  std::vector<Run> runs_;
  std::map<std::pair<const Request*, Index>, SteadyStart> steady_starts_;  // by group
  std::array<std::atomic<Index>, kLanes> failed_;
  std::vector<std::unique_ptr<Predictor>> helpers_;  // for the team's other threads
  double seconds_for_slice_ = 0;
};

}  // namespace pyident
