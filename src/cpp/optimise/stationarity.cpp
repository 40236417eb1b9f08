#include "optimise/stationarity.hpp"

namespace pyident {
namespace {

// A parameter on its way to an open bound has arrived when the rest of the way changes the
// residuals by less than this share of s.
constexpr double kArrived = 1e-6;
// A parameter is negligible when a change as large as itself, or as its bound allows, moves the
// residuals by less than this share of s. What its tiny column promises is then out of reach.
constexpr double kNegligible = 1e-3;

}  // namespace

void Stationarity::examine(const Point& point, const FitContext& context) {
  const Index p = std::ssize(point.theta);
  column_norms.resize(p);
  pull.resize(p);
  // Rounding θ itself moves the residuals, which matters where large terms cancel.
  noise = point.noise;
  for (Index j = 0; j < p; ++j) {
    const auto column = point.factor.column(j).first(j + 1);
    column_norms[j] = std::sqrt(dot(column, column));
    pull[j] = dot(column, point.projection);
    noise += kEpsilon * column_norms[j] * std::abs(point.theta[j]);
  }
  const bool estimates_scale = context.form == CostForm::sum_of_squares;
  const auto spare = static_cast<double>(std::max<Index>(context.observations - p, 1));
  residual_sd = estimates_scale ? std::sqrt(point.cost / spare) : 1;
  assign_roles(point, context);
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
  has_negligible = false;
  roles.resize(point.theta.size());
  moving.clear();
  dof = context.observations;
  for (Index j = 0; j < std::ssize(roles); ++j) {
    const double theta = point.theta[j];
    const double bound = pull[j] < 0 ? space.lower[j] : space.upper[j];
    const auto is_within = [&](double share) {
      return space.is_open(j, bound) && pull[j] != 0 &&
             std::abs(theta - bound) * column_norms[j] <= share * residual_sd;
    };
    const bool pressed =
        theta == bound || is_within(context.ignores_negligible ? kNegligible : kArrived);
    // On a linear scale a value near zero says nothing about the parameter's size.
    const bool silent = column_norms[j] * std::max(std::abs(theta), 1.0) <= point.noise;
    const double range = space.scale[j] == Scale::linear
                             ? std::max({std::abs(theta), std::abs(theta - bound), 1.0})
                             : space.dtheta_dx(j, theta);
    const bool negligible = !pressed && range * column_norms[j] < kNegligible * residual_sd;
    if (context.holds(j)) {
      roles[j] = Role::held;
    } else if (silent || (negligible && context.ignores_negligible)) {
      roles[j] = Role::no_effect;
      --dof;
    } else if (pressed) {
      roles[j] = pull[j] < 0 ? Role::at_lower : Role::at_upper;
    } else {
      roles[j] = Role::free;
      moving.push_back(j);
      has_negligible |= negligible || is_within(kNegligible);
      --dof;
    }
  }
}

void Stationarity::reduce(const Point& point, double rank_tolerance) {
  const Index p = std::ssize(point.theta);
  const Index m = size();
  Matrix& tall = m == p ? factor : inverse;
  tall.reshape(p, m);
  for (Index k = 0; k < m; ++k) {
    const double scale = 1 / column_norms[moving[k]];
    for (Index i = 0; i < p; ++i) tall(i, k) = point.factor(i, moving[k]) * scale;
  }
  projection = point.projection;
  if (m < p) {
    triangularise(tall, projection);
    projection.resize(m);
    factor.reshape(m, m);
    for (Index k = 0; k < m; ++k) std::copy_n(&tall(0, k), m, &factor(0, k));
  }

  // The Frobenius norm of the inverse bounds the smallest singular value from below.
  invert_upper(factor, inverse);
  const std::span<const double> entries(inverse.data(), m * m);
  rank = m;
  if (dot(entries, entries) * square(rank_tolerance) < 1) return;
  decompose(factor, singular);
  for (; rank > 0 && !(singular.values[rank - 1] > rank_tolerance); --rank) {
    const auto unresolved = singular.left.column(rank - 1);
    const double share = dot(unresolved, projection);
    for (Index i = 0; i < m; ++i) projection[i] -= share * unresolved[i];
  }
}

}  // namespace pyident
