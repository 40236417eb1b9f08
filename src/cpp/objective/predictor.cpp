#include "objective/predictor.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <optional>
#include <tuple>
#include <utility>

namespace pyident {
namespace {

// About 500 units of round-off, which a sum over some hundred steps can use up.
constexpr double kTightestTolerance = 1e-13;
// An output is refined down to this share of its largest value, which is more decades than lie
// between a molecule and a tonne of water. A logarithm is never so small, and has no such limit.
constexpr double kLeastOutput = 1e-35;
// For each thread of a team. They then end within a few percent of each other.
constexpr Index kSlices = 32;

}  // namespace

Predictor::Predictor(const Problem& problem, Heartbeat heartbeat)
    : problem_(problem),
      heartbeat_(std::move(heartbeat)),
      simulators_(problem),
      derivative_(problem.system->outputs.width() * kLanes) {}

double Predictor::rtol(const Request& request) const {
  const double usual = problem_.solver.rtol;
  if (!problem_.integrated()) return usual;
  const double factor = request.data->tolerance_factor * request.point->tolerance_factor;
  return std::max(usual * factor, std::min(usual, kTightestTolerance));
}

void Predictor::predict(std::span<const Request> requests, std::span<Prediction> predictions,
                        Team* team) {
  runs_.clear();
  steady_starts_.clear();
  for (std::size_t r = 0; r < requests.size(); ++r) {
    const DataSet& data = *requests[r].data;
    Point& point = *requests[r].point;
    Prediction& prediction = predictions[r];
    point.stiff = false;
    point.steps = 0;
    prediction.status = Status::ok;
    prediction.columns = point.linearise ? 1 + problem_.grouping.columns : 1;
    prediction.cells = data.cells();
    prediction.values.resize(problem_.noise.layers() * prediction.columns * prediction.cells);
    if (point.projects) prediction.samples.resize(data.experiments.size());
    failed_[r].store(std::numeric_limits<Index>::max(), std::memory_order_relaxed);
    for (Index position = 0; position < std::ssize(data.experiments); ++position) {
      const Experiment& experiment = data.experiments[position];
      if (experiment.rows == 0) continue;
      Run& run = runs_.emplace_back(Run{&requests[r], &prediction, position, &failed_[r]});
      if (const Index group = problem_.table.steady_group[experiment.index]; group != 0) {
        const auto [start, is_first] = steady_starts_.try_emplace({&requests[r], group});
        run.steady_start = &start->second;
        run.waits = !is_first;
      }
    }
  }
  const auto waiting =
      steady_starts_.empty()
          ? runs_.end()
          : std::ranges::stable_partition(runs_, std::logical_not(), &Run::waits).begin();
  for (Index order = 0; Run& run : runs_) run.order = order++;
  spread({runs_.begin(), waiting}, team);
  if (waiting != runs_.end()) spread({waiting, runs_.end()}, team);

  // Nothing after a request's first failure counts, since it need not have run.
  for (Run& run : runs_) {
    if (run.prediction->status != Status::ok) continue;
    Point& point = *run.request->point;
    point.stiff |= run.stiff;
    point.steps = std::max(point.steps, run.steps);
    run.prediction->status = run.status;
    if (run.status != Status::ok) run.prediction->failure = std::move(run.failure);
  }
}

void Predictor::spread(std::span<Run> runs, Team* team) {
  const Index count = std::ssize(runs);
  if (team == nullptr || count <= width()) return simulate(runs);
  const Index slice = round_up(1 + count / (kSlices * team->size()), width());
  helpers_.resize(team->size());
  team->for_each((count + slice - 1) / slice, seconds_for_slice_, [&](Index item, Index thread) {
    auto& helper = helpers_[thread];
    if (thread > 0 && !helper) helper = std::make_unique<Predictor>(problem_, heartbeat_);
    (thread == 0 ? *this : *helper)
        .simulate(runs.subspan(item * slice, std::min(slice, count - item * slice)));
  });
}

void Predictor::simulate(std::span<Run> runs) {
  pending_ = 0;
  for (Run& run : runs) {
    if (run.failed->load(std::memory_order_relaxed) < run.order) continue;
    const Request& request = *run.request;
    const Point& point = *request.point;
    Trajectory& trajectory = trajectories_[pending_];
    const bool independent = point.independent && problem_.integrated();
    trajectory.configure(*request.data, run.position, point.theta, point.linearise, rtol(request),
                         independent);
    trajectory.max_steps = std::min(request.hints.max_steps, problem_.solver.max_steps);
    if (independent) trajectory.max_steps = problem_.solver.max_steps;
    trajectory.one_method = request.step_ration > 0;
    if (trajectory.one_method)
      trajectory.max_steps = std::min(trajectory.max_steps, request.step_ration);
    trajectory.stiff = request.hints.stiff && problem_.integrated();
    trajectory.steady_start_in = run.waits ? run.steady_start : nullptr;
    trajectory.steady_start_out = run.waits ? nullptr : run.steady_start;
    if (point.tapes != nullptr) trajectory.tape = &point.tapes[run.position];
    work_[pending_++] = &run;
    if (pending_ == width()) finish_pending();
  }
  if (pending_ > 0) finish_pending();
}

// A trajectory runs again, deeper, while an output is unresolved. If a deeper run fails, the one
// before it stands, unless there is a log scale: it is right to within its absolute tolerance.
void Predictor::simulate_pending() {
  std::array<Trajectory*, kLanes> due;
  std::array<std::optional<std::pair<double, double>>, kLanes> before;  // depth and guess_share
  std::array<bool, kLanes> is_open = {};
  for (Index k = 0; k < pending_; ++k) {
    due[k] = &trajectories_[k];
    is_open[k] = true;
    if (!due[k]->independent) continue;
    before[k] = {due[k]->depth, due[k]->guess_share};
    while (due[k]->depth > kDeep) due[k]->deepen();
  }
  for (Index count = pending_; count > 0;) {
    simulators_.run(std::span(due).first(std::exchange(count, 0)), heartbeat_);
    for (Index k = 0; k < pending_; ++k) {
      Trajectory& trajectory = trajectories_[k];
      if (!std::exchange(is_open[k], false)) continue;
      if (trajectory.status != Status::ok) {
        const auto& shallower = before[k];
        if (!shallower) continue;
        std::tie(trajectory.depth, trajectory.guess_share) = *shallower;
      } else {
        before[k] = {trajectory.depth, trajectory.guess_share};
        is_open[k] = has_unresolved_output(trajectory) && trajectory.deepen();
        if (!is_open[k]) continue;
        if (trajectory.data().has_log) before[k].reset();
      }
      due[count++] = &trajectory;
    }
  }
}

// The error that unresolved states pass on to an output is measured against its own value, plus the
// part of the observations that the data set resolves, plus kLeastOutput of its largest value.
bool Predictor::has_unresolved_output(const Trajectory& trajectory) {
  if (trajectory.sample_errors.empty()) return false;
  const Function& f = problem_.system->outputs;
  const DataSet& data = trajectory.data();
  const Experiment& experiment = trajectory.experiment();
  const Index stride = trajectory.used_columns * kLanes;
  largest_.assign(problem_.table.outputs, {});
  for (Index cell = experiment.first_block * kLanes; cell < experiment.end_block * kLanes; ++cell) {
    double& signal = largest_[data.blocks[cell / kLanes].output].signal;
    signal = std::max(signal, std::abs(data.observed[cell]) * data.weight[cell]);
  }
  for (Index b = experiment.first_block, computed = -1; b < experiment.end_block; ++b) {
    const auto [group, output] = data.blocks[b];
    const Index first = group * trajectory.states;
    if (std::exchange(computed, group) != group) {
      const Index at = (experiment.first_group + group) * kLanes;
      f.derivative(&data.time[at], &trajectory.samples[first * stride], stride,
                   data.covariates_from(at), trajectory.slots.data(), derivative_.data());
    }
    const Index row = output * problem_.noise.layers();
    Largest& largest = largest_[output];
    for (Index l = 0, cell = b * kLanes; l < kLanes; ++l, ++cell) {
      if (data.weight[cell] == 0 && cell != data.pin_cell) continue;
      const double value = std::abs(derivative_[row * kLanes + l]);
      double error = 0;
      for (Index e = f.row_start[row]; e < f.row_start[row + 1]; ++e) {
        const double own = trajectory.sample_errors[(first + f.state[e]) * kLanes + l];
        const double partial = std::abs(derivative_[(f.size + e) * kLanes + l]);
        if (own > 0 && !std::isfinite(value + partial)) return true;
        if (own > 0) error += partial * own;
      }
      // The likelihood of a count above zero has the logarithm of its mean.
      const bool counted = problem_.noise.outputs[output].counts() && data.observed[cell] > 0;
      const double seen =
          data.weight[cell] == 0 || counted ? 0 : largest.signal / data.weight[cell];
      const double allowed =
          problem_.noise.outputs[output].log ? 1 : value + data.resolved_share * seen;
      largest.value = std::max(largest.value, value);
      if (error > allowed) largest.error = std::max(largest.error, error);
    }
  }
  return std::ranges::any_of(largest_,
                             [](const Largest& l) { return l.error > kLeastOutput * l.value; });
}

void Predictor::finish_pending() {
  if (problem_.system->states > 0 || problem_.system->black_box) simulate_pending();
  for (Index k = 0; k < pending_; ++k) {
    const Trajectory& trajectory = trajectories_[k];
    Run& run = *work_[k];
    run.stiff = trajectory.stiff;
    run.steps = trajectory.steps;
    run.status = trajectory.status;
    if (run.status == Status::ok) {
      compute_outputs(trajectory, *run.prediction);
      if (run.request->point->projects) run.prediction->samples[run.position] = trajectory.samples;
    } else {
      run.failure = trajectory.failure;
      run.failed->store(run.order, std::memory_order_relaxed);
    }
  }
  pending_ = 0;
}

void Predictor::recompute_outputs(const Request& request, const Vector& theta,
                                  Prediction& prediction) {
  const DataSet& data = *request.data;
  Trajectory& trajectory = trajectories_[0];
  prediction.status = Status::ok;
  prediction.columns = 1 + problem_.grouping.columns;
  prediction.values.resize(problem_.noise.layers() * prediction.columns * prediction.cells);
  for (Index position = 0; position < std::ssize(data.experiments); ++position) {
    if (data.experiments[position].rows == 0) continue;
    trajectory.configure(data, position, theta, request.point->linearise, rtol(request));
    std::swap(trajectory.samples, prediction.samples[position]);
    compute_outputs(trajectory, prediction);
    std::swap(trajectory.samples, prediction.samples[position]);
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
      const double* covariates = data.covariates_from(at);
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
        const Index column =
            c == 0 ? 0 : 1 + problem_.grouping.column[binding.theta_of_column[c - 1]];
        std::memcpy(prediction.at(layer, column) + b * kLanes, source + c * kLanes,
                    kLanes * sizeof(double));
      }
    }
  }
}

}  // namespace pyident
