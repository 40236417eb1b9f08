// The objective of a problem. Each thread has its own, since it holds the work space.
#pragma once

#include "noise/whitening.hpp"
#include "objective/predictor.hpp"
#include "objective/projection.hpp"

namespace pyident {

class ModelEvaluator final : public Evaluator {
 public:
  ModelEvaluator(const Problem& problem, Heartbeat heartbeat)
      : problem_(problem), predictor_(problem, std::move(heartbeat)), whitening_(problem.noise) {}

  void evaluate(std::span<const Request> requests) override;
  [[nodiscard]] Index width() const override { return predictor_.width(); }

 private:
  void evaluate_alike(std::span<const Request> requests);
  void whiten(const Request& request, Prediction& prediction, Point& point);

  const Problem& problem_;
  Predictor predictor_;
  Whitening whitening_;
  Projection projection_;
  std::array<Prediction, kLanes> predictions_;
};

}  // namespace pyident
