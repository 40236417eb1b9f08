// From parameter vectors to predictions: packs their experiments into lanes, chooses the
// integrator, and computes the outputs.
#pragma once

#include "integrate/black_box.hpp"
#include "integrate/cvodes.hpp"
#include "integrate/dop853.hpp"
#include "objective/point.hpp"

namespace pyident {

class Predictor {
 public:
  Predictor(const Problem& problem, Heartbeat heartbeat);

  // The points agree in `linearise`.
  void predict(std::span<const Request> requests, std::span<Prediction> predictions);
  [[nodiscard]] Index width() const { return width_; }
  [[nodiscard]] double rtol(const Point& point) const;

 private:
  struct Work {
    Trajectory trajectory;
    const Request* request = nullptr;
    Prediction* prediction = nullptr;
  };

  void finish_pending();
  void integrate();
  void compute_outputs(const Trajectory& trajectory, Prediction& prediction);

  const Problem& problem_;
  Heartbeat heartbeat_;
  Index width_;
  std::array<Work, kLanes> work_;
  Index pending_ = 0;
  Dop853 dop853_;
  Cvodes cvodes_;
  BlackBoxSampler black_box_;
  Buffer derivative_;
  Buffer outputs_;
};

}  // namespace pyident
