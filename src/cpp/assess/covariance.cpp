#include "assess/covariance.hpp"

#include "numerics/eigen.hpp"

namespace pyident {
namespace {

// A share in the null space counts if it would dominate the variance even were the null directions
// as well resolved as the tolerance allows, or if it is above a hundredth.
void mark_compensated(Stationarity& local, double rank_tolerance) {
  for (Index i = 0; i < local.size(); ++i) {
    const auto row = view(local.inverse).row(i);
    const double resolved = row.head(local.rank).norm();
    const double unresolved = row.tail(local.size() - local.rank).norm();
    if (unresolved > std::min(rank_tolerance * resolved, 1e-2)) {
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

  root_.assign(p, local.rank, 0);
  for (Index i = 0; const Index j : local.moving) {
    view(root_).row(j) = view(local.inverse).row(i++).head(local.rank) / local.column_norms[j];
  }
  matrix.reshape(p, p);
  view(matrix) = view(root_).lazyProduct(view(root_).transpose());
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
