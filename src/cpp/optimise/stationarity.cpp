#include "optimise/stationarity.hpp"

namespace pyident {
namespace {

// A parameter on its way to an open bound has arrived when the rest of the way changes the
// residuals by less than this share of s. NIST on log scales: 1e-9 to 1e-4 converge alike;
// with 0, 3% fewer converge, after 67% more evaluations.
constexpr double kArrived = 1e-6;

}  // namespace

void Stationarity::examine(const Point& point, const FitContext& context) {
  const Index p = std::ssize(point.theta);
  column_norms.resize(p);
  gradient.resize(p);
  // Rounding θ itself moves the residuals, which matters where large terms cancel.
  noise = point.noise;
  for (Index j = 0; j < p; ++j) {
    column_norms[j] = point.factor.norm(j);
    gradient[j] = -point.factor.dot(j, point.projection);
    noise += kEpsilon * column_norms[j] * std::abs(point.theta[j]);
  }
  const bool estimates_scale = context.form == CostForm::sum_of_squares;
  const auto nominal_dof = static_cast<double>(std::max<Index>(context.observations - p, 1));
  residual_sd = estimates_scale ? std::sqrt(point.cost / nominal_dof) : 1;
  assign_roles(point, context);
  if (point.factor.has_blocks())
    std::ranges::sort(moving, {}, [&](Index j) { return point.factor.end(j); });
  reduce(point, context.rank_tolerance);

  const double gain = dot(projection, projection);
  projected_norm = std::sqrt(gain);
  if (estimates_scale) {
    residual_sd =
        dof > 0 ? std::sqrt(std::max(point.cost - gain, 0.0) / static_cast<double>(dof)) : 0;
  }
  // Data without residuals, or without degrees of freedom, converge when the noise is reached.
  residual_sd = std::max({residual_sd, noise / kConvergedOffset, 1e-150});
  offset = rank > 0 ? projected_norm / (std::sqrt(static_cast<double>(rank)) * residual_sd) : 0;
}

void Stationarity::assign_roles(const Point& point, const FitContext& context) {
  const Space& space = *context.space;
  roles.resize(point.theta.size());
  moving.clear();
  dof = context.observations;
  for (Index j = 0; j < std::ssize(roles); ++j) {
    const double theta = point.theta[j];
    const double bound = gradient[j] > 0 ? space.lower[j] : space.upper[j];
    const bool arrived = space.is_open(j, bound) && gradient[j] != 0 &&
                         std::abs(theta - bound) * column_norms[j] <= kArrived * residual_sd;
    if (context.holds(j)) {
      roles[j] = Role::held;
    } else if (column_norms[j] * space.magnitude(j, theta) <= point.noise) {
      roles[j] = Role::no_effect;
      --dof;
    } else if (theta == bound || arrived) {
      roles[j] = gradient[j] > 0 ? Role::at_lower : Role::at_upper;
    } else {
      roles[j] = Role::free;
      moving.push_back(j);
      --dof;
    }
  }
}

}  // namespace pyident
