// Levenberg-Marquardt as a scaled trust-region method on exact Jacobians, after Moré (1978), "The
// Levenberg-Marquardt algorithm: implementation and theory".
//
// His D is `scaling_`, Δ is `radius_`, and the scaled step Dp is `region_.step`. trust_region.hpp
// finds the parameter λ. The code marks each place where we depart from the paper.
#pragma once

#include "optimise/residual_curvature.hpp"
#include "optimise/secant.hpp"
#include "optimise/trust_region.hpp"

namespace pyident {

class LevenbergMarquardt {
 public:
  enum class Scaling : std::uint8_t {
    // Moré's: a step is as long as its effect on the residuals. Fast, but a parameter with little
    // effect may be sent far away, onto a plateau.
    column_norms,
    // Ours: by the relative change of each parameter. It can follow one over many decades.
    relative,
  };

  // From a loosely integrated point it only approaches the minimum, and may end on another such.
  Task minimise(Search& search, Scaling kind);

 private:
  struct Step {
    bool moves = false;
    bool gauss_newton = false;  // λ = 0
    bool by_secant = false;
    double length = 0;                  // ‖Dp‖
    double predicted = 0;               // the reduction of the cost in the linear model
    double directional_derivative = 0;  // of half the cost, along p
  };
  // ρ. It stays a fraction, since round-off can leave the prediction at or below zero.
  struct Ratio {
    double actual;
    double predicted;
    auto operator<=>(double limit) const { return actual <=> limit * predicted; }
  };

  void update_scaling(const Search& search);
  [[nodiscard]] double initial_radius(const Search& search) const;
  Step compute_step(const Search& search, const Point& from, const Stationarity& local,
                    double radius, Point& to);
  void scale_subproblem(const Space& space, const Point& from, const Stationarity& local);
  bool try_gauss_newton(const Search& search, const Stationarity& local, double radius, Step& step);
  void apply_step(const Space& space, const Point& from, const Stationarity& local,
                  Point& to) const;
  Task correct_second_order(Search& search, Step first);
  void update_radius(const Step& step, Ratio rho);

  Scaling kind_ = Scaling::column_norms;
  Vector scaling_;  // of all parameters, on the search scale
  double radius_ = 0;
  TrustRegion region_;
  bool has_secant_pair_ = false;  // the last step was an accepted Gauss-Newton step
  Secant secant_;
  ResidualCurvature curvature_;
  Point corrected_;
  // Of the moving parameters: the norms of the columns of JD⁻¹, and the place on the search scale.
  Vector scaled_norms_;
  Vector position_;
};

}  // namespace pyident
