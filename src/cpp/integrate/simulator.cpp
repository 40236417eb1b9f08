#include "integrate/simulator.hpp"

#include "integrate/black_box.hpp"
#include "integrate/stepper.hpp"

namespace pyident {
namespace {

// A rough estimate of the explicit steps that take as long as a whole run of CVODES. Radau is
// quicker than that, but the explicit method may be running eight trajectories at once.
constexpr double kStepsWorthSwitching = 250;
// A second method is worth ten times that, by choice.
constexpr double kStepsWorthChecking = 10 * kStepsWorthSwitching;

}  // namespace

SimulatorChain::SimulatorChain(const Problem& problem) {
  const System& system = *problem.system;
  if (system.black_box) links_.push_back({std::make_unique<BlackBoxSampler>()});
  if (!problem.integrated()) return;
  const auto add = [this](std::unique_ptr<Stepper> stepper, bool for_stiff) {
    links_.push_back({make_lane_driver(std::move(stepper)), for_stiff});
  };
  const Integrator method = problem.solver.method;
  const double stiff_budget = method == Integrator::automatic ? kStepsWorthSwitching : kInfinity;
  if (method == Integrator::automatic || method == Integrator::dop853)
    add(make_dop853(system, stiff_budget), false);
  if (method == Integrator::dop853) return;
  if (auto radau = method == Integrator::cvodes ? nullptr : make_radau(system))
    add(std::move(radau), true);
  add(make_cvodes(), true);
}

void SimulatorChain::run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat) {
  const auto apart = [](const Trajectory& one) { return one.independent && !one.one_method; };
  for (Trajectory* trajectory : trajectories) {
    if (apart(*trajectory)) run_independently(*trajectory, heartbeat);
  }
  std::array<bool, kLanes> tried = {};
  for (const Link& link : links_) {
    std::array<Trajectory*, kLanes> due;
    Index count = 0;
    for (Index k = 0; k < std::ssize(trajectories); ++k) {
      Trajectory& trajectory = *trajectories[k];
      const bool settled = trajectory.status == Status::ok || trajectory.one_method;
      if (apart(trajectory) || (tried[k] && settled)) continue;
      if (trajectory.stiff && !link.for_stiff && &link != &links_.back()) continue;
      tried[k] = true;
      trajectory.stiff = link.for_stiff;
      due[count++] = &trajectory;
    }
    for (Index first = 0, width = link.simulator->width(); first < count; first += width) {
      link.simulator->run(std::span(due).subspan(first, std::min(width, count - first)), heartbeat);
    }
  }
}

// With the other kind of method than the chain would end on, and with that one if the other fails.
void SimulatorChain::run_independently(Trajectory& trajectory, const Heartbeat& heartbeat) {
  const Problem& problem = trajectory.problem();
  if (!explicit_) {
    explicit_ = make_lane_driver(make_dop853(*problem.system, kStepsWorthChecking));
    implicit_ = make_lane_driver(make_cvodes());
  }
  const auto succeeds = [&](Simulator& simulator) {
    simulator.run(std::array{&trajectory}, heartbeat);
    return trajectory.status == Status::ok;
  };
  const Link& first = links_.front();
  trajectory.stiff =
      first.for_stiff || (links_.size() > 1 && (trajectory.stiff || !succeeds(*first.simulator)));
  if (trajectory.stiff) {
    if (!succeeds(*explicit_)) succeeds(*implicit_);
  } else if (!succeeds(*implicit_)) {
    succeeds(*first.simulator);
  }
}

}  // namespace pyident
