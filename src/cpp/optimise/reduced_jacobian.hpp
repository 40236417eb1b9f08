// A point's linearisation in some of its parameters, with the columns scaled to unit length so that
// the rank does not depend on units.
#pragma once

#include "objective/point.hpp"

namespace pyident {

class ReducedJacobian {
 public:
  // Sets the factors from `moving` and `column_norms`. The blocks must be in order, with the border
  // last.
  void reduce(const Point& point, double rank_tolerance);
  [[nodiscard]] Index size() const { return std::ssize(moving); }
  [[nodiscard]] bool full_rank() const { return rank == size(); }

  std::vector<Index> moving;  // the parameters, in the order of the columns
  Vector column_norms;        // of the whole Jacobian

  Arrow factor;       // R
  Vector projection;  // Qᵀr, less what only the unresolved directions reach
  Index rank = 0;
  // K = R⁻¹. If the rank falls short, with R = UΣVᵀ: the resolved columns of VΣ⁻¹, then those of V
  // that span the null space. Either way the first `rank` columns give KKᵀ = (RᵀR)⁺.
  // With blocks, it is a generalised inverse other than Moore and Penrose's.
  Arrow inverse;

 private:
  void select_columns(const Arrow& whole);
  void reveal_rank(double tolerance);
  void reveal_border(double tolerance, Vector& reached);

  SingularValues singular_;
  Matrix tall_;  // these two have the border's columns
  Matrix edge_;
  Matrix small_;
  Vector rest_;  // of the projection, that is left to the border
  Vector right_;
  Arrow resolved_;
  Arrow unresolved_;
};

}  // namespace pyident
