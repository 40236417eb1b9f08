// Looks beyond the neighbourhood of an estimate: from other starts, and out along a valley.
#pragma once

#include "assess/checks.hpp"
#include "assess/estimate.hpp"
#include "optimise/fitter.hpp"

namespace pyident {

class OtherStarts {
 public:
  // `start` is the user's. The figure is the most by which the cost falls, in units of s².
  Task search(const Estimate& estimate, std::span<const double> start, Index budget);
  // The figure is the factor by which a parameter that the data leave open can grow, from its
  // start, while the cost still falls.
  Task follow_valley(const Estimate& estimate, std::span<const double> start, Index budget);

  Finding lower;
  Finding run_off;
  Vector better;                   // where the cost was lower, or empty
  bool regular_elsewhere = false;  // the Jacobian has full rank at some other point

 private:
  void draw(const Estimate& estimate, std::span<const double> start, Index number,
            Vector& theta) const;

  Fitter fitter_;
  FitOptions options_{.methods = {Method::lm}};
  std::vector<Point> candidates_;
  std::vector<const Point*> ranked_;
  Stationarity examined_;
  std::vector<std::uint8_t> held_;
};

}  // namespace pyident
