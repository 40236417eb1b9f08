#include "assess/covariance.hpp"

#include "numerics/eigen.hpp"

namespace pyident {
namespace {

// A share in the null space counts if it would dominate the variance even were the null directions
// as well resolved as the tolerance allows, or if it is above a hundredth.
void mark_compensated(Stationarity& local, double rank_tolerance) {
  const Arrow& inverse = local.inverse;
  Vector resolved(local.size());
  Vector unresolved(local.size());
  for (Index k = 0; k < local.size(); ++k) {
    Vector& squares = k < local.rank ? resolved : unresolved;
    for (Index i = inverse.first(k); i < inverse.end(k); ++i) squares[i] += square(inverse(i, k));
  }
  for (Index i = 0; i < local.size(); ++i) {
    if (std::sqrt(unresolved[i]) > std::min(rank_tolerance * std::sqrt(resolved[i]), 1e-2)) {
      local.roles[local.moving[i]] = Role::compensated;
    }
  }
}

}  // namespace

void Covariance::compute(const Point& point, Stationarity& local, const Problem& problem) {
  const Index p = problem.parameters();
  const auto dof = static_cast<double>(local.dof);
  if (!local.full_rank()) mark_compensated(local, problem.rank_tolerance());
  cost_per_variance = problem.noise.form() == CostForm::sum_of_squares ? point.cost / dof : 1;
  sigma = problem.noise.robust() ? point.robust_scale : std::sqrt(point.wrss / dof);
  if (problem.noise.known) {
    sigma = 1;
  } else if (local.dof <= 0) {
    cost_per_variance = sigma = kNaN;
  }

  const Arrow& root = local.inverse;
  matrix.assign(p, p, 0);
  for (Index k = 0; k < local.rank; ++k) {
    const auto moved = std::span(local.moving).subspan(root.first(k), root.column(k).size());
    column_.resize(moved.size());
    for (Index i = 0; const Index j : moved) {
      column_[i] = root.column(k)[i] / local.column_norms[j];
      ++i;
    }
    for (Index b = 0; b < std::ssize(moved); ++b) {
      for (Index a = 0; a < std::ssize(moved); ++a)
        matrix(moved[a], moved[b]) += column_[a] * column_[b];
    }
  }
  view(matrix) *= cost_per_variance;
  if (problem.noise.robust() && local.rank > 0) {
    make_sandwich(point, local, dof > 0 ? (dof + static_cast<double>(local.size())) / dof : kNaN);
  }
  for (Index j = 0; j < p; ++j) {
    if (local.roles[j] == Role::free) continue;
    view(matrix).row(j).setConstant(kNaN);
    view(matrix).col(j).setConstant(kNaN);
  }
}

// Differences of the robust cost are calibrated as in Schrader and Hettmansperger (1980).
void Covariance::make_sandwich(const Point& point, const Stationarity& local, double inflation) {
  const Eigen::MatrixXd bread = view(matrix);
  const Eigen::MatrixXd half = bread.lazyProduct(view(point.meat));
  view(matrix) = half.lazyProduct(bread);
  view(matrix) *= inflation;
  cost_per_variance = inflation * half.trace() / static_cast<double>(local.rank);
}

}  // namespace pyident
