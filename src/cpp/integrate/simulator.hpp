// Whatever fills a trajectory with samples, and the choice among the kinds.
#pragma once

#include <array>
#include <memory>

#include "integrate/trajectory.hpp"

namespace pyident {

class Simulator {
 public:
  virtual ~Simulator() = default;
  // How many trajectories cost little more than one.
  [[nodiscard]] virtual Index width() const { return 1; }
  // Runs up to width() trajectories with the same columns, from their beginnings to their ends.
  virtual void run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat) = 0;
};

// The simulators of a problem, in order. Each gets the trajectories on which those before it fail.
class SimulatorChain {
 public:
  explicit SimulatorChain(const Problem& problem);
  [[nodiscard]] Index width() const { return links_.empty() ? 1 : links_[0].simulator->width(); }
  void run(std::span<Trajectory* const> trajectories, const Heartbeat& heartbeat);

 private:
  void run_independently(Trajectory& trajectory, const Heartbeat& heartbeat);

  struct Link {
    std::unique_ptr<Simulator> simulator;
    bool for_stiff = false;
  };
  std::vector<Link> links_;
  // For independent runs, made when first needed.
  std::unique_ptr<Simulator> explicit_;
  std::unique_ptr<Simulator> implicit_;
};

}  // namespace pyident
