#include "objective/predictor.hpp"

#include <algorithm>
#include <cstring>

namespace pyident {
namespace {

// About 500 units of round-off, which a sum over some hundred steps can use up.
constexpr double kTightestTolerance = 1e-13;

}  // namespace

Predictor::Predictor(const Problem& problem, Heartbeat heartbeat)
    : problem_(problem),
      heartbeat_(std::move(heartbeat)),
      simulators_(problem),
      derivative_(problem.system->outputs.width() * kLanes) {}

double Predictor::rtol(const Point& point) const {
  const double usual = problem_.solver.rtol;
  if (!problem_.integrated()) return usual;
  return std::max(usual * point.tolerance_factor, std::min(usual, kTightestTolerance));
}

void Predictor::predict(std::span<const Request> requests, std::span<Prediction> predictions) {
  pending_ = 0;
  for (std::size_t r = 0; r < requests.size(); ++r) {
    const DataSet& data = *requests[r].data;
    Point& point = *requests[r].point;
    Prediction& prediction = predictions[r];
    point.stiff = false;
    point.steps = 0;
    prediction.status = Status::ok;
    prediction.columns = point.linearise ? 1 + problem_.parameters() : 1;
    prediction.cells = data.cells();
    prediction.values.resize(problem_.noise.layers() * prediction.columns * prediction.cells);

    for (Index position = 0; position < std::ssize(data.experiments); ++position) {
      if (data.experiments[position].rows == 0 || prediction.status != Status::ok) continue;
      Trajectory& trajectory = trajectories_[pending_];
      trajectory.configure(data, position, point.theta, point.linearise, rtol(point));
      trajectory.max_steps = std::min(requests[r].hints.max_steps, problem_.solver.max_steps);
      trajectory.stiff = requests[r].hints.stiff && problem_.integrated();
      work_[pending_++] = {&point, &prediction};
      if (pending_ == width()) finish_pending();
    }
  }
  if (pending_ > 0) finish_pending();
}

void Predictor::finish_pending() {
  simulators_.run(std::span(trajectories_).first(pending_), heartbeat_);
  for (Index k = 0; k < pending_; ++k) {
    const Trajectory& trajectory = trajectories_[k];
    const auto [point, prediction] = work_[k];
    point->stiff |= trajectory.stiff;
    if (prediction->status != Status::ok) continue;
    point->steps = std::max(point->steps, trajectory.steps);
    prediction->status = trajectory.status;
    if (prediction->status == Status::ok) {
      compute_outputs(trajectory, *prediction);
    } else {
      prediction->failure = trajectory.failure;
    }
  }
  pending_ = 0;
}

void Predictor::compute_outputs(const Trajectory& trajectory, Prediction& prediction) {
  const Function& f = problem_.system->outputs;
  const DataSet& data = trajectory.data();
  const Experiment& experiment = trajectory.experiment();
  const Binding& binding = trajectory.binding();
  const Index layers = problem_.noise.layers();
  const Index columns = prediction.columns == 1 ? 1 : 1 + std::ssize(binding.theta_of_column);
  const Index state_stride = trajectory.used_columns * kLanes;
  outputs_.resize(f.size * columns * kLanes);

  // A parameter that this experiment does not use leaves its cells at zero.
  for (Index k = 0; k < layers * prediction.columns && columns < prediction.columns; ++k) {
    std::fill_n(prediction.at(0, k) + experiment.first_block * kLanes,
                (experiment.end_block - experiment.first_block) * kLanes, 0.0);
  }
  for (Index b = experiment.first_block, computed = -1; b < experiment.end_block; ++b) {
    const Block& block = data.blocks[b];
    if (block.group != computed) {
      computed = block.group;
      const Index at = (experiment.first_group + computed) * kLanes;
      const double* z = trajectory.samples.data() + computed * trajectory.states * state_stride;
      const double* covariates = data.covariates.data() + at * problem_.table.covariate_count;
      const double* slots = trajectory.slots.data();
      if (prediction.columns == 1) {
        f.value(&data.time[at], z, state_stride, covariates, slots, outputs_.data());
      } else {
        f.derivative(&data.time[at], z, state_stride, covariates, slots, derivative_.data());
        chain_lanes(f, derivative_.data(), z, trajectory.used_columns,
                    binding.column_of_parameter.data(), outputs_.data(), columns);
      }
    }
    for (Index layer = 0; layer < layers; ++layer) {
      const double* source = &outputs_[(block.output * layers + layer) * columns * kLanes];
      for (Index c = 0; c < columns; ++c) {
        const Index column = c == 0 ? 0 : 1 + binding.theta_of_column[c - 1];
        std::memcpy(prediction.at(layer, column) + b * kLanes, source + c * kLanes,
                    kLanes * sizeof(double));
      }
    }
  }
}

}  // namespace pyident
