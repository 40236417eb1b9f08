// What the costs that a simplex has seen say about the curvature: a quadratic through the lowest of
// them, by weighted least squares. Neither the choice of points nor the fit depends on the axes.
#pragma once

#include <deque>

#include "numerics/matrix.hpp"

namespace pyident {

class QuadraticModel {
 public:
  struct Sample {
    Vector x;
    double cost = 0;
  };
  struct Step {
    Vector x;
    double predicted = 0;  // the fall of the cost
    bool inside = false;   // the radius did not shorten it
  };

  void clear() { samples_.clear(); }
  void add(const Vector& x, double cost);
  // The model's minimum within a box, and within `radius` times the samples' scatter about the best
  // one. Returns whether there is such a step.
  bool minimise(const Sample& best, std::span<const double> lower, std::span<const double> upper,
                double radius, Step& step) const;

 private:
  std::deque<Sample> samples_;  // the latest
};

}  // namespace pyident
