// How far a point is from a minimum, as a statement about the point alone.
//
// The measure is the relative offset of Bates and Watts, ‖Q₁ᵀr‖/√p over ‖Q₂ᵀr‖/√dof: the distance
// to the minimum as a share of the confidence region's radius. It is taken over the parameters
// that are free to move, and over the directions that the Jacobian resolves.
#pragma once

#include "model/problem.hpp"
#include "optimise/reduced_jacobian.hpp"

namespace pyident {

// Checkpoints hold these codes, so new ones go last.
enum class Role : std::uint8_t { free, held, at_lower, at_upper, no_effect, compensated };

// A point with a smaller offset counts as converged, wherever its search was aiming. This is the
// limit that Bates and Watts suggest.
inline constexpr double kConvergedOffset = 1e-3;

struct FitContext {
  const Space* space = nullptr;
  std::span<const std::uint8_t> held;  // empty, or a flag for each parameter
  CostForm form = CostForm::likelihood;
  Index observations = 0;
  double rank_tolerance = 0;

  [[nodiscard]] bool holds(Index j) const { return !held.empty() && held[j] != 0; }
};

class Stationarity : public ReducedJacobian {
 public:
  void examine(const Point& point, const FitContext& context);
  [[nodiscard]] bool is_regular() const {
    return full_rank() && std::ranges::find(roles, Role::no_effect) == roles.end();
  }

  std::vector<Role> roles;
  Vector gradient;  // of half the cost: -Jᵀr
  Index dof = 0;
  double noise = 0;           // the numerical error of the residual vector
  double projected_norm = 0;  // ‖projection‖: its square is the gain of a Gauss-Newton step
  double residual_sd = 1;     // s, but never less than the noise allows
  double offset = 0;

 private:
  void assign_roles(const Point& point, const FitContext& context);
};

}  // namespace pyident
