// Levenberg-Marquardt as a scaled trust-region method on exact Jacobians, with bounds.
#pragma once

#include "optimise/secant.hpp"
#include "optimise/trust_region.hpp"

namespace pyident {

class LevenbergMarquardt {
 public:
  // How the length of a step is measured.
  enum class Metric : std::uint8_t {
    // By its effect on the residuals (Moré). Fast, but a parameter with little effect may be sent
    // far away, onto a plateau.
    effect,
    // By the relative change of each parameter, which is applied as a factor. It can follow a
    // parameter over many decades, but hardly through zero.
    relative,
  };

  // From a loosely integrated point it only approaches the minimum, and may end on another such.
  Task minimise(Search& search, Metric metric);

 private:
  struct Step {
    bool moves = false;
    bool undamped = false;
    bool by_secant = false;
    double length = 0;
    double predicted = 0;  // the gain
    double slope = 0;      // half the gain that the gradient alone predicts
  };

  Step propose(const Search& search, const Point& from, const Stationarity& local, double radius,
               Point& to);
  Task return_to_valley(Search& search, Step first);
  void update_scales(const Search& search, Metric metric, double memory);
  double first_radius(const Search& search, Metric metric) const;
  void pose(const Space& space, const Point& from, const Stationarity& local);
  bool try_gauss_newton(const Search& search, const Stationarity& local, double radius, Step& step);
  void place(const Space& space, const Point& from, const Stationarity& local, Point& to) const;

  bool multiplies_ = false;
  bool has_just_moved_ = false;
  Secant secant_;
  Point corrected_;
  TrustRegion region_;
  Vector scales_;   // of all parameters: y = scale · (change on the search scale)
  Vector stretch_;  // of the moving ones: from y to the unit-length columns
  Vector position_;
};

}  // namespace pyident
