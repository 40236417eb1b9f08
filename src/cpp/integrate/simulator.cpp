#include "integrate/simulator.hpp"

#include "integrate/black_box.hpp"
#include "integrate/stepper.hpp"

namespace pyident {

SimulatorChain::SimulatorChain(const Problem& problem) {
  const System& system = *problem.system;
  if (system.black_box) links_.push_back({std::make_unique<BlackBoxSampler>()});
  if (!problem.integrated()) return;
  const auto add = [this](std::unique_ptr<Stepper> stepper, bool for_stiff) {
    links_.push_back({make_lane_driver(std::move(stepper)), for_stiff});
  };
  const Integrator method = problem.solver.method;
  const bool automatic = method == Integrator::automatic;
  if (method != Integrator::cvodes) add(make_dop853(system, automatic), false);
  if (method != Integrator::dop853) add(make_cvodes(), true);
}

void SimulatorChain::run(std::span<Trajectory> trajectories, const Heartbeat& heartbeat) {
  std::array<bool, kLanes> tried = {};
  for (const Link& link : links_) {
    std::array<Trajectory*, kLanes> due;
    Index count = 0;
    for (Index k = 0; k < std::ssize(trajectories); ++k) {
      Trajectory& trajectory = trajectories[k];
      if (tried[k] && trajectory.status == Status::ok) continue;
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

}  // namespace pyident
