#include "integrate/simulator.hpp"

#include <algorithm>

#include "integrate/black_box.hpp"
#include "integrate/stepper.hpp"

namespace pyident {
namespace {

// Rough estimates of the explicit steps that take as long as a whole run of CVODES, and of Radau
// where the explicit method has no lanes.
constexpr double kStepsWorthSwitching = 250;
constexpr double kStepsWorthRadau = 100;
// So many trajectories are quicker one by one than in lanes.
constexpr Index kMostOneByOne = 2;
// A second method is worth ten runs of CVODES, by choice.
constexpr double kStepsWorthChecking = 10 * kStepsWorthSwitching;

}  // namespace

SimulatorChain::SimulatorChain(const Problem& problem) : system_(*problem.system) {
  if (system_.black_box) links_.push_back(kBlackBox);
  if (!problem.integrated()) return;
  const Integrator method = problem.solver.method;
  if (method == Integrator::automatic || method == Integrator::dop853) {
    links_.push_back(kDop853);
    if (system_.lane_rhs.value != nullptr) width_ = kLanes;
  }
  if (method == Integrator::dop853) return;
  const bool radau = method != Integrator::cvodes && suits_radau(system_);
  stiff_budget_ = radau && width_ == 1 ? kStepsWorthRadau : kStepsWorthSwitching;
  if (radau) links_.push_back(kRadau);
  links_.push_back(kCvodes);
}

Simulator& SimulatorChain::simulator(Kind kind) {
  std::unique_ptr<Simulator>& made = made_[kind];
  if (made) return *made;
  if (kind == kBlackBox) {
    made = std::make_unique<BlackBoxSampler>();
  } else if (kind == kRadau || kind == kCvodes) {
    made = make_lane_driver(kind == kRadau ? make_radau(system_) : make_cvodes());
  } else {
    const double budget = kind == kCheck ? kStepsWorthChecking : stiff_budget_;
    made = make_lane_driver(make_dop853(system_, kind == kLanesOfDop853 ? kLanes : 1, budget));
  }
  return *made;
}

void SimulatorChain::run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat) {
  const auto apart = [](const Trajectory& one) { return one.independent && !one.one_method; };
  for (Trajectory* trajectory : trajectories) {
    if (apart(*trajectory)) run_independently(*trajectory, heartbeat);
  }
  std::array<bool, kLanes> tried = {};
  for (const Kind link : links_) {
    const bool for_stiff = link >= kRadau;
    std::array<Trajectory*, kLanes> due;
    Index count = 0;
    for (Index k = 0; k < std::ssize(trajectories); ++k) {
      Trajectory& trajectory = *trajectories[k];
      const bool settled = trajectory.status == Status::ok || trajectory.one_method;
      if (apart(trajectory) || (tried[k] && settled)) continue;
      if (trajectory.tape != nullptr && link != kCvodes) continue;
      if (trajectory.stiff && !for_stiff && link != links_.back()) continue;
      tried[k] = true;
      trajectory.stiff = for_stiff;
      due[count++] = &trajectory;
    }
    if (link == kDop853 && width_ > 1 && count > kMostOneByOne) {
      // Lanes share their rule for the scales, and a check ignores the user's atol.
      const auto all = std::span(due).first(count);
      const auto given = std::ranges::partition(all, &Trajectory::automatic_atol);
      for (const auto alike : {all.first(count - given.size()), all.last(given.size())}) {
        if (!alike.empty()) simulator(kLanesOfDop853).run(alike, heartbeat);
      }
      continue;
    }
    for (Index k = 0; k < count; ++k) simulator(link).run({&due[k], 1}, heartbeat);
  }
}

// With the other kind of method than the chain would end on, and with that one if the other fails.
void SimulatorChain::run_independently(Trajectory& trajectory, const Heartbeat& heartbeat) {
  const auto succeeds = [&](Kind kind) {
    simulator(kind).run(std::array{&trajectory}, heartbeat);
    return trajectory.status == Status::ok;
  };
  const Kind first = links_.front();
  trajectory.stiff =
      first >= kRadau || (links_.size() > 1 && (trajectory.stiff || !succeeds(first)));
  if (trajectory.stiff) {
    if (!succeeds(kCheck)) succeeds(kCvodes);
  } else if (!succeeds(kCvodes)) {
    succeeds(first);
  }
}

}  // namespace pyident
