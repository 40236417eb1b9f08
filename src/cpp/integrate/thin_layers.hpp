// A rate such as v·S/(K + S) with a small K is the same on both sides of a thin layer, and so is a
// condition on it. No error estimate sees a step across such a layer. It lies where one of the
// system's markers is 0, so a step that changes a marker's sign is probed there.
#pragma once

#include "integrate/stepper.hpp"

namespace pyident {

class ThinLayers {
 public:
  // The time of the first layer that lane l's step has passed over, or infinity.
  double first(const Stepper& s, Index l);

 private:
  void move_to(const Stepper& s, Index l, double share);
  double share_before_zero(const Stepper& s, Index l, Index marker);
  void read_rates(const Stepper& s, Index l, Vector& rates);
  double read_marker(const Stepper& s, Index l, Index marker);
  bool is_barred(const Stepper& s, Index l, Index marker, double share);
  bool is_layer(const Stepper& s, Index l, double share);

  Vector at_start_;
  Vector at_end_;
  Vector markers_;
  // A point on the chord of the step.
  double clock_ = 0;
  Vector states_;
  std::array<Vector, 3> rates_;
};

}  // namespace pyident
