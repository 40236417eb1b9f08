#include "assess/hessian.hpp"

#include <algorithm>

namespace pyident {
namespace {

// η has clearly risen when it is this many times its lowest value, and that value was small.
// Noise alone raises it 4-fold a halving. On 64 fits of the NIST and kinetics problems, the
// verdicts tally alike with 1.5 to 10 for the first, or 1e-5 to 0.1 for the second.
constexpr double kClearRise = 3;
constexpr double kSmallError = 1e-3;

// Points are asked for in slices, of no more than so many numbers: 32 MB.
constexpr Index kSlice = 4'000'000;

}  // namespace

void Hessian::begin(EvaluationPort& port, std::span<const double> theta, const Matrix& directions,
                    const HessianOptions& options) {
  port_ = &port;
  theta_ = theta;
  directions_ = &directions;
  options_ = options;
  differences_.clear();
  history.clear();
  corners_.clear();
}

Task Hessian::difference_once(EvaluationPort& port, std::span<const double> theta,
                              const Matrix& directions, HessianOptions options) {
  begin(port, theta, directions, options);
  step = options.step;
  matrix.assign(directions.columns(), directions.columns(), 0);
  for (Index j = 0; j < directions.columns(); ++j) {
    for (const double sign : {1.0, -1.0})
      corners_.push_back({&matrix, j, j, sign * step * length(j)});
  }
  if (!corners_.empty()) co_await evaluate_corners();
  error = symmetrise(matrix);
}

Task Hessian::compute(EvaluationPort& port, std::span<const double> theta, const Matrix& directions,
                      HessianOptions options) {
  begin(port, theta, directions, options);
  co_await add_levels(0, 3);

  const Rung first = compare(0);
  Rung best = first;
  for (const int direction : {1, -1}) {
    const int farthest = direction > 0 ? options.halvings : options.doublings;
    Rung lowest = first;
    for (int count = 1; count <= farthest && lowest.eta > options.tolerance; ++count) {
      co_await add_levels(direction * count, direction * count + 3);
      const Rung rung = compare(direction * count);
      if (rung.eta < lowest.eta) lowest = rung;
      if (rung.eta > kClearRise * lowest.eta && (lowest.eta < kSmallError || direction < 0)) break;
    }
    // Noise inflates H as well, so the two ways are compared by the absolute change.
    if (direction > 0 || lowest.change < best.change) best = lowest;
    // Truncation falls 64-fold with each halving. A smaller fall may be noise agreeing by chance.
    if (best.eta <= options.tolerance || best.change < first.change / 64) break;
  }
  level_ = best.level;
  error = best.eta;
  // While truncation still dominates, the finer of the two is the better.
  if (error <= options.tolerance && level_ > 0) ++level_;
  step = step_at(level_);
  extrapolate(level_, matrix);
}

Task Hessian::estimate_errors(Matrix& errors) {
  co_await add_levels(level_ + 3, level_ + 3);
  extrapolate(level_ + 1, errors);
  // The sum of the sizes of the weights on a diagonal entry.
  const double weights = 4 * (64 * 16 + 20 * 4 + 1) / (45 * square(step));
  for (Index i = 0; i < errors.rows() * errors.columns(); ++i) {
    const double entry = matrix.data()[i];
    const double rounding = kEpsilon * (weights * std::abs(centre_) + std::abs(entry));
    errors.data()[i] = std::abs(entry - errors.data()[i]) * 64 / 63 + rounding;
  }
}

// A stencil has two points for each diagonal entry; and, without gradients, four for each pair.
Task Hessian::add_levels(int first, int last) {
  const Index n = directions_->columns();
  const Index each = (directions_->rows() + 30) * (options_.gradients ? directions_->rows() : 1);
  // The centre goes with the first points, so that it has their accuracy.
  if (differences_.empty() && !options_.gradients) corners_.push_back({});
  for (int level = first; level <= last; ++level) {
    if (differences_.contains(level)) continue;
    Matrix& difference = differences_[level];
    difference.assign(n, n, 0);
    for (Index j = 0; j < n; ++j) {
      for (Index i = options_.gradients ? j : 0; i <= j; ++i) {
        const double a = step_at(level) * length(i);
        const double b = i == j ? 0 : step_at(level) * length(j);
        for (const double sign : {1.0, -1.0}) {
          corners_.push_back({&difference, i, j, sign * a, sign * b});
          if (i != j) corners_.push_back({&difference, i, j, sign * a, -sign * b});
        }
      }
      if (std::ssize(corners_) * each >= kSlice) co_await evaluate_corners();
    }
  }
  if (!corners_.empty()) co_await evaluate_corners();
  for (int level = first; level <= last && options_.gradients; ++level)
    symmetrise(differences_[level]);
}

void Hessian::add_gradient(const Corner& corner, const Point& point) {
  gradient_.assign(point.theta.size(), kNaN);
  for (Index j = 0; j < std::ssize(gradient_) && point.status == Status::ok; ++j) {
    gradient_[j] = -2 * dot(point.factor.column(j).first(j + 1), point.projection);
  }
  for (Index i = 0; i < directions_->columns(); ++i) {
    (*corner.difference)(i, corner.j) += dot(directions_->column(i), gradient_) / (2 * corner.a);
  }
}

// Each entry is known twice, and better from the longer step. Returns the relative asymmetry.
double Hessian::symmetrise(Matrix& difference) const {
  double change = 0;
  double norm = 0;
  for (Index j = 0; j < difference.columns(); ++j) {
    for (Index i = 0; i <= j; ++i) {
      const double share = 1 / (1 + square(length(i) / length(j)));
      const double gap = difference(i, j) - difference(j, i);
      difference(i, j) = difference(j, i) += share * gap;
      if (j >= options_.judged) continue;
      change += gap * gap;
      norm += square(difference(i, j));
    }
  }
  return change == 0 ? 0 : std::sqrt(change / norm);
}

Task Hessian::evaluate_corners() {
  const Matrix& directions = *directions_;
  const Index count = std::ssize(corners_);
  if (std::ssize(points_) < count) points_.resize(count);
  for (Index c = 0; c < count; ++c) {
    const auto& [difference, i, j, a, b] = corners_[c];
    Point& point = points_[c];
    point.theta.assign(theta_.begin(), theta_.end());
    point.tolerance_factor = options_.tight ? kTight : 1;
    point.linearise = options_.gradients;
    for (Index k = 0; k < directions.rows() && difference != nullptr; ++k) {
      point.theta[k] += a * directions(k, i) + b * directions(k, j);
    }
  }
  co_await port_->ask(std::span(points_).first(count));
  for (Index c = 0; c < count; ++c) {
    const auto& [difference, i, j, a, b] = corners_[c];
    if (difference == nullptr) {
      centre_ = points_[c].cost;
    } else if (options_.gradients) {
      add_gradient(corners_[c], points_[c]);
    } else {
      (*difference)(i, j) += (points_[c].cost - centre_) / (i == j ? a * a : 4 * a * b);
      (*difference)(j, i) = (*difference)(i, j);
    }
  }
  corners_.clear();
}

void Hessian::extrapolate(int level, Matrix& result) const {
  const double* coarse = differences_.at(level).data();
  const double* middle = differences_.at(level + 1).data();
  const double* fine = differences_.at(level + 2).data();
  const Index n = directions_->columns();
  result.reshape(n, n);
  for (Index i = 0; i < n * n; ++i) {
    result.data()[i] = (64 * fine[i] - 20 * middle[i] + coarse[i]) / 45;
  }
}

Hessian::Rung Hessian::compare(int level) {
  extrapolate(level, matrix);
  extrapolate(level + 1, finer_);
  double difference = 0;
  double norm = 0;
  for (Index j = 0; j < options_.judged; ++j) {
    for (Index i = 0; i < options_.judged; ++i) {
      difference += square(matrix(i, j) - finer_(i, j));
      norm += square(finer_(i, j));
    }
  }
  Rung rung{level, std::sqrt(difference), difference == 0 ? 0 : std::sqrt(difference / norm)};
  if (std::isnan(rung.eta)) rung.change = rung.eta = kInfinity;
  history[step_at(level)] = rung.eta;
  return rung;
}

}  // namespace pyident
