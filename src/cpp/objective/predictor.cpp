#include "objective/predictor.hpp"

#include <algorithm>
#include <cstring>

namespace pyident {
namespace {

constexpr double kTightestTolerance = 1e-13;

}  // namespace

Predictor::Predictor(const Problem& problem, Heartbeat heartbeat)
    : problem_(problem),
      heartbeat_(std::move(heartbeat)),
      width_(problem.system->lane_rhs.value != nullptr &&
                     problem.solver.method != Integrator::cvodes
                 ? kLanes
                 : 1),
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
      Work& work = work_[pending_++];
      work.trajectory.configure(data, position, point.theta, point.linearise, rtol(point));
      work.trajectory.max_steps = std::min(requests[r].hints.max_steps, problem_.solver.max_steps);
      work.request = &requests[r];
      work.prediction = &prediction;
      if (pending_ == width_) finish_pending();
    }
  }
  if (pending_ > 0) finish_pending();
}

void Predictor::finish_pending() {
  if (problem_.integrated()) {
    integrate();
  } else if (problem_.system->black_box) {
    black_box_.run(work_[0].trajectory, heartbeat_);
  }
  for (const Work& work : std::span(work_).first(pending_)) {
    Prediction& prediction = *work.prediction;
    if (prediction.status != Status::ok) continue;
    Index& steps = work.request->point->steps;
    steps = std::max(steps, work.trajectory.steps);
    prediction.status = work.trajectory.status;
    if (prediction.status == Status::ok) {
      compute_outputs(work.trajectory, prediction);
    } else {
      prediction.failure = work.trajectory.failure;
    }
  }
  pending_ = 0;
}

void Predictor::integrate() {
  const Integrator method = problem_.solver.method;
  const auto pending = std::span(work_).first(pending_);
  const auto starts_explicit = [method](const Work& work) {
    return method == Integrator::dop853 ||
           (method == Integrator::automatic && !work.request->hints.stiff);
  };
  std::array<Trajectory*, kLanes> lanes;
  Index count = 0;
  for (Work& work : pending) {
    if (starts_explicit(work)) lanes[count++] = &work.trajectory;
  }
  if (count > 0) {
    dop853_.run(std::span(lanes).first(count), method == Integrator::automatic, heartbeat_);
  }
  if (method == Integrator::dop853) return;
  for (Work& work : pending) {
    if (starts_explicit(work) && work.trajectory.status == Status::ok) continue;
    cvodes_.run(work.trajectory, heartbeat_);
    work.request->point->stiff = true;
  }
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
