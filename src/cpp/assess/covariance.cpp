#include "assess/covariance.hpp"

namespace pyident {

void Covariance::compute(const Point& point, Stationarity& local, const Problem& problem) {
  const Index p = problem.parameters();
  const auto dof = static_cast<double>(local.dof);
  find_root(local, problem.rank_tolerance());
  cost_per_variance = problem.noise.form() == CostForm::sum_of_squares ? point.cost / dof : 1;
  sigma = problem.noise.robust() ? point.robust_scale : std::sqrt(point.wrss / dof);
  if (problem.noise.known) {
    sigma = 1;
  } else if (local.dof <= 0) {
    cost_per_variance = sigma = kNaN;
  }

  matrix.reshape(p, p);
  for (Index j = 0; j < p; ++j) {
    for (Index i = 0; i <= j; ++i) {
      double sum = 0;
      for (Index k = 0; k < local.rank; ++k) sum += root_(i, k) * root_(j, k);
      matrix(i, j) = matrix(j, i) = cost_per_variance * sum;
    }
  }
  if (problem.noise.robust() && local.rank > 0) {
    make_sandwich(point, local, dof > 0 ? (dof + static_cast<double>(local.size())) / dof : kNaN);
  }
  for (Index j = 0; j < p; ++j) {
    for (Index i = 0; i < p && local.roles[j] != Role::free; ++i)
      matrix(i, j) = matrix(j, i) = kNaN;
  }
}

void Covariance::find_root(Stationarity& local, double rank_tolerance) {
  root_.assign(std::ssize(local.roles), local.rank, 0);
  const SingularValues& singular = local.singular;
  for (Index i = 0; i < local.size(); ++i) {
    const Index j = local.moving[i];
    for (Index k = 0; k < local.rank; ++k) {
      const double entry =
          local.full_rank() ? local.inverse(i, k) : singular.right(i, k) / singular.values[k];
      root_(j, k) = entry / local.column_norms[j];
    }
    if (local.full_rank()) continue;
    // A share in the null space counts if it would dominate the variance even were the null
    // directions as well resolved as the tolerance allows.
    double resolved = 0;
    double unresolved = 0;
    for (Index k = 0; k < local.size(); ++k) {
      const double entry = singular.right(i, k) / std::max(singular.values[k], rank_tolerance);
      (k < local.rank ? resolved : unresolved) += entry * entry;
    }
    if (unresolved > resolved || unresolved > square(1e-2 / rank_tolerance)) {
      local.roles[j] = Role::compensated;
    }
  }
}

// The unit calibrates differences of the robust cost, as in Schrader and Hettmansperger (1980).
void Covariance::make_sandwich(const Point& point, const Stationarity& local, double inflation) {
  const Matrix half = multiply(matrix, point.meat);
  matrix = multiply(half, matrix);
  double trace = 0;
  for (Index j = 0; j < half.rows(); ++j) trace += half(j, j);
  cost_per_variance = inflation * trace / static_cast<double>(local.rank);
  for (Index i = 0; i < matrix.rows() * matrix.rows(); ++i) matrix.data()[i] *= inflation;
}

}  // namespace pyident
