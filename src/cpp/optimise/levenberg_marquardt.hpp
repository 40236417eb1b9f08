// Levenberg-Marquardt as a scaled trust-region method on exact Jacobians, with bounds.
#pragma once

#include "optimise/search.hpp"
#include "optimise/trust_region.hpp"

namespace pyident {

class LevenbergMarquardt {
 public:
  // How the length of a step is measured.
  enum class Metric : std::uint8_t {
    // By its effect on the residuals (Moré). Fast, but a parameter with little effect may be sent
    // far away, onto a plateau.
    effect,
    // By the relative change of each parameter.
    relative,
  };

  Task minimise(Search& search, Metric metric);

 private:
  void update_scales(const Search& search, Metric metric);
  double first_radius(const Search& search, Metric metric) const;
  void pose(const Search& search);
  bool try_gauss_newton(const Stationarity& local, double radius);
  bool place_trial(Search& search) const;

  TrustRegion region_;
  Vector scales_;   // of all parameters: y = scale · (change on the search scale)
  Vector stretch_;  // of the moving ones: from y to the unit-length columns
  Vector position_;
};

}  // namespace pyident
