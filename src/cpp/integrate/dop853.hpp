// The explicit integrator. Each lane has its own step size and its own events, so a result never
// depends on what the other lanes hold.
#pragma once

#include "integrate/dop853_step.hpp"

namespace pyident {

class Dop853 {
 public:
  // Runs trajectories with the same columns to their ends. With `give_up_if_stiff`, one that
  // CVODES would do faster ends early as too_many_steps.
  void run(std::span<Trajectory* const> trajectories, bool give_up_if_stiff,
           const Heartbeat& heartbeat);

 private:
  struct Lane {
    Trajectory* trajectory = nullptr;  // null when idle
    double time = 0;
    double reach = 0;  // where the accepted step ends, or is cut by a crossing
    double step = 0;   // the next one to try
    bool rejected = false;
    Index stiff_steps = 0;
  };

  void load(Index l);
  void copy_lane(Index from, Index to);
  double first_step(Index l);
  void choose_steps();
  bool judge(Index l);
  void take_samples(const Dop853Step::PerLane& accepted);
  void find_crossing(Index l);
  void move_on(Index l);
  void read_lane(const Buffer& from, Index l, double* z) const;
  void fail(Index l, Status reason);

  Dop853Step step_;
  std::array<Lane, kLanes> lanes_;
  bool give_up_if_stiff_ = false;
};

}  // namespace pyident
