#include "assess/information.hpp"

#include "assess/checks.hpp"
#include "numerics/eigen.hpp"
// It must follow our configuration of Eigen.
#include <Eigen/Cholesky>

namespace pyident {
namespace {

// In standard errors. The difference has an error near its square, and a thousandth from noise.
constexpr double kStep = 3e-3;
constexpr double kStepOverNoise = 1e3;
// In the standard errors that it gives. A longer step has crossed a plateau, as where every value
// is censored, and has met the wall beyond it. The parameter has no effect at the estimate.
constexpr double kLongestStep = 0.3;

}  // namespace

Task Information::compute(Estimate& estimate, Covariance& covariance, Index& evaluations) {
  Search& search = *estimate.search;
  const Problem& problem = estimate.problem();
  const Index points = 2 * estimate.directions.colours;
  point = estimate.point;
  const bool observed = !problem.noise.has_kinks() && points <= evaluations;
  evaluations = observed ? points : 0;
  if (observed) {
    const double step = std::max(kStep, kStepOverNoise * search.at_best().noise);
    estimate.keep_within_bounds(step, lengths_);
    const HessianOptions options{
        .step = step, .judged = estimate.resolved, .lengths = lengths_, .gradients = true};
    co_await hessian_.difference_once(*search.port, point.theta, estimate.directions, options);
    correct_factor(estimate);
  }
  estimate.choose_directions(point);
  local_ = search.at_best();
  local_.column_norms = estimate.column_norms();
  local_.reduce(point, search.context.rank_tolerance);
  covariance.compute(point, local_, problem);
}

// With B = RK, whose columns are orthonormal, and ½KᵀHK = UᵀU, the factor becomes (I + B(U -
// I)Bᵀ)R. Where H is not positive definite, there is no minimum, and the factor stays.
void Information::correct_factor(const Estimate& estimate) {
  const Index rank = estimate.resolved;
  Eigen::MatrixXd half = view(hessian_.matrix).topLeftCorner(rank, rank) / 2;
  for (Index k = 0; k < rank; ++k) {
    const double least = std::max(4.0, square(kLongestStep / (hessian_.step * lengths_[k])));
    if (!(half(k, k) > least)) continue;
    half.row(k).setZero();
    half.col(k).setZero();
    half(k, k) = 1;
    Finding most;
    estimate.directions.for_entries(k, [&](Index j, double change) {
      most.include({std::abs(change) * estimate.column_norms()[j], 0, j});
    });
    if (most.culprit >= 0) estimate.search->at_best().roles[most.culprit] = Role::no_effect;
  }
  const Eigen::LLT<Eigen::MatrixXd> cholesky(half);
  if (cholesky.info() != Eigen::Success || !half.allFinite()) return;
  Matrix factor = point.factor.full();
  const Matrix directions = estimate.directions.by_theta(factor.columns());
  const Eigen::MatrixXd basis = view(factor).lazyProduct(view(directions).leftCols(rank));
  const Eigen::MatrixXd along = basis.transpose().lazyProduct(view(factor));
  const Eigen::MatrixXd root = cholesky.matrixU();
  const Eigen::MatrixXd change = root.lazyProduct(along) - along;
  view(factor) += basis.lazyProduct(change);
  triangularise(factor, point.projection);
  point.factor.assign_upper(factor);
}

}  // namespace pyident
