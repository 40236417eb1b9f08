#include "objective/model_evaluator.hpp"

namespace pyident {

void ModelEvaluator::evaluate(std::span<const Request> requests) {
  if (requests.size() == 1) return evaluate_alike(requests);
  // Lanes share their columns, so points with and without sensitivities go separately.
  for (const bool linearise : {true, false}) {
    std::array<Request, kLanes> group;
    Index count = 0;
    for (const Request& request : requests) {
      if (request.point->linearise != linearise) continue;
      group[count++] = request;
      if (count < width()) continue;
      evaluate_alike(std::span(group).first(count));
      count = 0;
    }
    if (count > 0) evaluate_alike(std::span(group).first(count));
  }
}

void ModelEvaluator::evaluate_alike(std::span<const Request> requests) {
  predictor_.predict(requests, predictions_, team);
  for (std::size_t r = 0; r < requests.size(); ++r) {
    Point& point = *requests[r].point;
    Prediction& prediction = predictions_[r];
    whiten(requests[r], prediction, point);
    if (point.projects && point.status == Status::ok) {
      projection_.solve(*requests[r].data, point, [&](Point& trial) {
        predictor_.recompute_outputs(requests[r], trial.theta, prediction);
        whiten(requests[r], prediction, trial);
      });
    }
    if (point.prediction != nullptr) *point.prediction = prediction;
  }
}

void ModelEvaluator::whiten(const Request& request, Prediction& prediction, Point& point) {
  if (prediction.status == Status::ok) {
    const double accuracy = problem_.system->states > 0 ? predictor_.rtol(request) : 2 * kEpsilon;
    whitening_.apply(*request.data, prediction, accuracy, point);
  }
  point.status = prediction.status;
  if (point.status != Status::ok) point.cost = point.wrss = kInfinity;
}

}  // namespace pyident
