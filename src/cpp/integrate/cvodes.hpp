// The general integrator: CVODES's BDF method with the analytic Jacobian.
//
// States and forward sensitivities form one vector, corrected simultaneously with one shared
// Newton matrix. That is the algorithm of CVODES's CV_SIMULTANEOUS option, without a separate
// vector and a separate solve for each parameter, which cost more than a small model does.
#pragma once

#include <map>
#include <memory>

#include "integrate/trajectory.hpp"

namespace pyident {

class Cvodes {
 public:
  Cvodes();
  ~Cvodes();
  Cvodes(const Cvodes&) = delete;
  Cvodes& operator=(const Cvodes&) = delete;

  void run(Trajectory& trajectory, const Heartbeat& heartbeat);

 private:
  class Solver;
  std::map<Index, std::unique_ptr<Solver>> by_length_;
};

}  // namespace pyident
