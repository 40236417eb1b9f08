// A finished fit, linearised once more in the forms that its checks share.
#pragma once

#include "assess/covariance.hpp"
#include "assess/directions.hpp"
#include "noise/standardised.hpp"
#include "optimise/search.hpp"

namespace pyident {

// An error of this size in the model is not held against exact data.
inline constexpr double kUsualTolerance = SolverOptions().rtol;

class Estimate {
 public:
  // The search and the covariance must outlive its use.
  Task prepare(Search& finished, const Covariance& of_search);

  // Sets `directions` from the factor of a point at the estimate.
  void choose_directions(const Point& from);
  // The shares of a step along each direction that keep a stencil's corners within the bounds.
  // Returns by how much the step could still grow.
  double keep_within_bounds(double step, Vector& lengths) const;

  [[nodiscard]] const Vector& column_norms() const { return tested_.column_norms; }
  [[nodiscard]] const DataSet& data() const { return *search->port->data; }
  [[nodiscard]] const Problem& problem() const { return data().problem(); }
  // How far parameter j is from its nearer bound.
  [[nodiscard]] double room(Index j) const {
    const Space& space = search->space();
    return std::min(point.theta[j] - space.lower[j], space.upper[j] - point.theta[j]);
  }
  // The rise of the cost at one standard error, but no less than its noise allows.
  [[nodiscard]] double variance() const {
    return std::fmax(covariance->cost_per_variance,
                     square(search->at_best().noise / kConvergedOffset));
  }

  Search* search = nullptr;
  const Covariance* covariance = nullptr;
  Point point;
  Prediction prediction;
  Standardised noise;
  // K = R⁻¹ with RᵀR = JᵀJ, with a column for each parameter in the test. The first `resolved`
  // columns are whitened; the others span what the Jacobian cannot see.
  Directions directions;
  Index resolved = 0;

 private:
  ReducedJacobian tested_;
};

}  // namespace pyident
