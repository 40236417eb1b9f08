#include "optimise/residual_curvature.hpp"

#include <ranges>

#include "numerics/eigen.hpp"
// It must follow our configuration of Eigen.
#include <Eigen/Cholesky>

namespace pyident {
namespace {

// S is full, so beyond this many parameters it costs more than the blocks of J save. A choice.
constexpr Index kMostWithBlocks = 64;
// The shifts that are tried: these powers of 2, times the largest entry of S.
constexpr int kLeastShift = -36;
constexpr int kGreatestShift = 12;

}  // namespace

void ResidualCurvature::learn(const Search& search) {
  const Index p = search.space().size();
  if (search.best().factor.has_blocks() && p > kMostWithBlocks) return;
  if (matrix_.rows() == 0) matrix_.assign(p, p, 0);
  const double predicted = compare_ends(search);
  auto matrix = view(matrix_);
  const auto s = view(step_);
  const auto y = view(change_);
  view(work_) = matrix.lazyProduct(s);
  const double known = dot(step_, work_);

  // Departure: only once a step gains less than s². NIST: before that, S adds 4% to 22% to the
  // evaluations, since it changes too fast along a narrow valley.
  const double error = search.actual_reduction() - predicted;
  is_wanted_ = std::abs(error + known) < std::abs(error) &&
               std::abs(predicted) <= square(search.at_best().residual_sd);

  // S is shrunk to the size that this step shows, and then changed as little as will explain it.
  const double seen = std::abs(dot(step_, unexplained_));
  const double size = seen < std::abs(known) ? seen / std::abs(known) : 1;
  matrix *= size;
  const double along = dot(change_, step_);
  if (!(along > 0)) return;
  auto rest = view(unexplained_);
  rest -= size * view(work_);
  rest = (rest - y * (dot(unexplained_, step_) / (2 * along))) / along;
  for (Index j = 0; j < p; ++j) matrix.col(j) += rest * y[j] + y * rest[j];
}

// Returns the gain that JᵀJ predicted. Departure: only the factor of J is at hand, so what S must
// explain is found with the mean of JᵀJ at the two ends.
double ResidualCurvature::compare_ends(const Search& search) {
  const Space& space = search.space();
  for (Vector* each : {&step_, &change_, &unexplained_, &work_}) each->assign(space.size(), 0);
  for (Index j = 0; j < space.size(); ++j) {
    step_[j] =
        space.to_search(j, search.trial().theta[j]) - space.to_search(j, search.best().theta[j]);
  }
  const auto include = [&](const Point& end, const Vector& gradient, double sign) {
    for (Index j = 0; j < space.size(); ++j) work_[j] = step_[j] * space.dtheta_dx(j, end.theta[j]);
    end.factor.multiply(work_, image_);
    for (Index j = 0; j < space.size(); ++j) {
      const double slope = space.dtheta_dx(j, end.theta[j]);
      change_[j] += slope * sign * gradient[j];
      unexplained_[j] += slope * (sign * gradient[j] - end.factor.dot(j, image_) / 2);
    }
    return -2 * dot(gradient, work_) - dot(image_, image_);
  };
  include(search.trial(), search.at_trial().gradient, 1);
  return include(search.best(), search.at_best().gradient, -1);
}

double ResidualCurvature::augment(const Search& search, const Vector& scaling,
                                  TrustRegion& region) {
  const std::vector<Index>& moving = search.at_best().moving;
  const Index m = std::ssize(moving);
  hessian_.assign(m, m, 0);
  work_.resize(m);
  double largest = 0;
  for (Index k = 0; k < m; ++k) {
    work_[k] = region.a.dot(k, region.q);
    image_.assign(m, 0);
    region.a.add(k, 1, image_);
    for (Index i = 0; i <= k; ++i) {
      const double entry = matrix_(moving[i], moving[k]) / scaling[moving[i]] / scaling[moving[k]];
      hessian_(i, k) = region.a.dot(i, image_) + entry;
      // D is next to nothing for a parameter that is solved for, so its entries are no measure.
      if (!search.solves_for(moving[i]) && !search.solves_for(moving[k]))
        largest = std::max(largest, std::abs(entry));
    }
  }
  if (!std::isnormal(largest)) return 0;
  const auto powers = std::views::iota(kLeastShift, kGreatestShift);
  const auto too_small = [&](int power) { return !factorise(std::ldexp(largest, power)); };
  const auto least = std::ranges::partition_point(powers, too_small);
  if (least == powers.end() || too_small(*least)) return 0;

  // The new A and q give the same gradient Aᵀq.
  region.a.assign_upper(root_);
  for (Index k = 0; k < m; ++k) {
    region.q[k] = 0;
    region.q[k] = (work_[k] - region.a.dot(k, region.q)) / root_(k, k);
  }
  return std::ldexp(largest, *least);
}

bool ResidualCurvature::factorise(double shift) {
  root_ = hessian_;
  auto root = view(root_);
  root.diagonal().array() += shift;
  const Eigen::LLT<Eigen::Ref<Eigen::MatrixXd>, Eigen::Upper> in_place(root);
  return in_place.info() == Eigen::Success && root.allFinite();
}

}  // namespace pyident
