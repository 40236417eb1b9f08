// Whatever fills a trajectory with samples, and the choice among the kinds.
#pragma once

#include <array>
#include <memory>

#include "integrate/trajectory.hpp"

namespace pyident {

class Simulator {
 public:
  virtual ~Simulator() = default;
  // Runs a trajectory to its end; or, if it has lanes, several with the same columns.
  virtual void run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat) = 0;
};

// The simulators of a problem, in order. Each gets the trajectories on which those before it fail.
class SimulatorChain {
 public:
  explicit SimulatorChain(const Problem& problem);
  // How many trajectories cost little more than one.
  [[nodiscard]] Index width() const { return width_; }
  void run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat);

 private:
  enum Kind : std::uint8_t { kBlackBox, kLanesOfDop853, kDop853, kRadau, kCvodes, kCheck, kKinds };

  // Each is made when it is first needed.
  Simulator& simulator(Kind kind);
  void run_independently(Trajectory& trajectory, const Heartbeat& heartbeat);

  const System& system_;
  Index width_ = 1;
  double stiff_budget_ = kInfinity;
  std::vector<Kind> links_;
  std::array<std::unique_ptr<Simulator>, kKinds> made_;
};

}  // namespace pyident
