#include "optimise/quadratic_model.hpp"

#include <algorithm>

#include "numerics/eigen.hpp"
// It must follow our configuration of Eigen.
#include <Eigen/Cholesky>

namespace pyident {
namespace {

using Eigen::MatrixXd;
using Eigen::VectorXd;

// The latest samples that are kept, and the lowest of them that are fitted, for each unknown. Both
// are choices.
constexpr double kKept = 3;
constexpr double kFitted = 1.5;
// A fit takes O(n⁶) work, which beyond this is more than most functions' evaluations.
constexpr Index kMostVariables = 12;
// On the normal equations, as a share of their largest entry.
constexpr double kRidge = 1e-12;

Index unknowns(Index n) { return n + n * (n + 1) / 2; }
Index times_unknowns(double factor, Index n) {
  return std::lround(factor * static_cast<double>(unknowns(n))) + 1;
}

// In variables whose scatter is the identity. A row of `places` is a sample, and `rises` are
// sorted.
void fit(const MatrixXd& places, const VectorXd& rises, VectorXd& gradient, MatrixXd& hessian) {
  const Index n = places.cols();
  const double level = rises[(rises.size() - 1) / 2];
  MatrixXd normal = MatrixXd::Zero(unknowns(n), unknowns(n));
  VectorXd right = VectorXd::Zero(unknowns(n));
  VectorXd terms(unknowns(n));
  for (Index s = 0; s < places.rows(); ++s) {
    // The cubic terms, which the model lacks, grow with the rise to the power 3/2.
    const double weight = std::pow(level / (level + rises[s]), 3);
    for (Index j = 0, at = n; j < n; ++j) {
      terms[j] = places(s, j);
      for (Index i = 0; i <= j; ++i) terms[at++] = places(s, i) * places(s, j) / (i == j ? 2 : 1);
    }
    for (Index j = 0; j < terms.size(); ++j) {
      normal.col(j).tail(terms.size() - j) += weight * terms[j] * terms.tail(terms.size() - j);
    }
    right += weight * rises[s] * terms;
  }
  normal.diagonal().array() += kRidge * normal.diagonal().maxCoeff();
  terms = Eigen::LLT<MatrixXd>(normal).solve(right);
  gradient = terms.head(n);
  hessian.resize(n, n);
  for (Index j = 0, at = n; j < n; ++j) {
    for (Index i = 0; i <= j; ++i) hessian(i, j) = hessian(j, i) = terms[at++];
  }
}

}  // namespace

void QuadraticModel::add(const Vector& x, double cost) {
  if (!std::isfinite(cost) || std::ssize(x) > kMostVariables) return;
  if (std::ssize(samples_) >= times_unknowns(kKept, std::ssize(x))) samples_.pop_front();
  samples_.push_back({x, cost});
}

bool QuadraticModel::minimise(const Sample& best, std::span<const double> lower,
                              std::span<const double> upper, double radius, Step& step) const {
  const Index n = std::ssize(best.x);
  std::vector<const Sample*> lowest;
  for (const Sample& sample : samples_) {
    if (sample.cost > best.cost) lowest.push_back(&sample);
  }
  if (std::ssize(lowest) < unknowns(n)) return false;
  std::ranges::stable_sort(lowest, {}, &Sample::cost);
  const Index count = std::min(std::ssize(lowest), times_unknowns(kFitted, n));
  MatrixXd places(count, n);
  VectorXd rises(count);
  for (Index s = 0; s < count; ++s) {
    places.row(s) = view(lowest[s]->x) - view(best.x);
    rises[s] = lowest[s]->cost - best.cost;
  }
  // x = best + root·u. A variable that no sample has moved stays.
  MatrixXd scatter = places.transpose().lazyProduct(places) / static_cast<double>(count);
  const VectorXd moved = (scatter.diagonal().array() > 0).cast<double>();
  scatter.diagonal() = scatter.diagonal() * (1 + kRidge) + (VectorXd::Ones(n) - moved);
  const Eigen::LLT<MatrixXd> whitening(scatter);
  if (whitening.info() != Eigen::Success) return false;
  const MatrixXd root = moved.asDiagonal() * MatrixXd(whitening.matrixL());
  const auto whitened = [&](const VectorXd& dx) -> VectorXd {
    return whitening.matrixL().solve(dx);
  };
  for (Index s = 0; s < count; ++s) places.row(s) = whitened(places.row(s));
  VectorXd gradient;
  MatrixXd hessian;
  fit(places, rises, gradient, hessian);

  // Each doubling of λ at most halves the step, once the damped model is convex.
  const double least = 1e-3 * gradient.norm() / radius;
  for (int attempt = 0; attempt < 60; ++attempt) {
    MatrixXd damped = hessian;
    damped.diagonal().array() += attempt == 0 ? 1e-6 * least : std::ldexp(least, attempt);
    const Eigen::LLT<MatrixXd> convex(damped);
    if (convex.info() != Eigen::Success) continue;
    VectorXd u = -convex.solve(gradient);
    // A variable that passes its bound is held there, and the others make up for it.
    std::vector<VectorXd> held;
    for (Index k = 0; k < n && std::ssize(held) < n; ++k) {
      const VectorXd normal = root.row(k);
      const double x = best.x[k] + normal.dot(u);
      const double excess = x - std::clamp(x, lower[k], upper[k]);
      if (!(std::abs(excess) > 1e-9 * normal.norm())) continue;
      VectorXd along = convex.solve(normal);
      for (const VectorXd& other : held) along -= other * other.dot(normal);
      const double compliance = normal.dot(along);
      u -= along * (excess / compliance);
      held.emplace_back(along / std::sqrt(compliance));
      k = -1;
    }
    if (u.norm() > radius) continue;
    step.predicted = -u.dot(gradient + hessian.lazyProduct(u) / 2);
    step.inside = attempt == 0;
    step.x = best.x;
    for (Index k = 0; k < n; ++k) {
      step.x[k] = std::clamp(best.x[k] + root.row(k).dot(u), lower[k], upper[k]);
    }
    return step.predicted > 0;
  }
  return false;
}

}  // namespace pyident
