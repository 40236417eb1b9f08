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

void Hessian::begin(EvaluationPort& port, std::span<const double> theta,
                    const Directions& directions, const HessianOptions& options) {
  port_ = &port;
  theta_ = theta;
  directions_ = &directions;
  options_ = options;
  differences_.clear();
  history.clear();
  corners_.clear();
}

Task Hessian::difference_once(EvaluationPort& port, std::span<const double> theta,
                              const Directions& directions, HessianOptions options) {
  begin(port, theta, directions, options);
  step = options.step;
  matrix.assign(directions.columns(), directions.colours, 0);
  for (Index c = 0; c < directions.colours; ++c) {
    for (const double sign : {1.0, -1.0}) corners_.push_back({&matrix, c, c, sign * step});
  }
  if (!corners_.empty()) co_await evaluate_corners();
  error = symmetrise(matrix);
}

Task Hessian::difference_twice(EvaluationPort& port, std::span<const double> theta,
                               const Directions& directions, HessianOptions options) {
  begin(port, theta, directions, options);
  co_await add_levels(0, 1);
  const Matrix& coarse = differences_.at(0);
  matrix = differences_.at(1);
  step = options.step;
  error = history[step] = distance(0, coarse, matrix).eta / 3;
  for (Index i = 0; i < matrix.rows() * matrix.columns(); ++i) {
    matrix.data()[i] += (matrix.data()[i] - coarse.data()[i]) / 3;
  }
}

Task Hessian::compute(EvaluationPort& port, std::span<const double> theta,
                      const Directions& directions, HessianOptions options) {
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
  const Index colours = directions_->colours;
  const Index each = (std::ssize(theta_) + 30) * (options_.gradients ? colours + 4 : 1);
  // The centre goes with the first points, so that it has their accuracy.
  if (differences_.empty() && !options_.gradients) corners_.push_back({});
  for (int level = first; level <= last; ++level) {
    if (differences_.contains(level)) continue;
    Matrix& difference = differences_[level];
    difference.assign(n, colours, 0);
    for (Index j = 0; j < (options_.gradients ? colours : n); ++j) {
      for (const double sign : {1.0, -1.0}) {
        if (options_.gradients) corners_.push_back({&difference, j, j, sign * step_at(level)});
      }
      for (Index c = 0; c < colours && !options_.gradients; ++c) {
        const Index i = partner(j, c);
        if (i < 0 || (i > j && is_mirrored(i, j))) continue;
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
    gradient_[j] = -2 * point.factor.dot(j, point.projection);
  }
  for (Index i = 0; i < directions_->columns(); ++i) {
    const Index moved = partner(i, corner.j);
    if (moved < 0) continue;
    double along = 0;
    directions_->for_entries(i, [&](Index j, double change) { along += change * gradient_[j]; });
    (*corner.difference)(i, corner.j) += along / (2 * corner.a * length(moved));
  }
}

// Each entry is known twice, and better from the longer step. Returns the relative asymmetry.
double Hessian::symmetrise(Matrix& difference) const {
  double change = 0;
  double norm = 0;
  const std::vector<Index>& colour = directions_->colour;
  for (Index j = 0; j < difference.rows(); ++j) {
    for (Index c = 0; c < difference.columns(); ++c) {
      const Index i = partner(j, c);
      if (i < 0 || i > j || !is_mirrored(i, j)) continue;
      const double share = 1 / (1 + square(length(i) / length(j)));
      const double gap = difference(i, colour[j]) - difference(j, c);
      difference(i, colour[j]) = difference(j, c) += share * gap;
      if (j >= options_.judged) continue;
      change += gap * gap;
      norm += square(difference(j, c));
    }
  }
  return change == 0 ? 0 : std::sqrt(change / norm);
}

Task Hessian::evaluate_corners() {
  const Directions& directions = *directions_;
  const Index count = std::ssize(corners_);
  if (std::ssize(points_) < count) points_.resize(count);
  for (Index c = 0; c < count; ++c) {
    const auto& [difference, i, j, a, b] = corners_[c];
    Point& point = points_[c];
    point.theta.assign(theta_.begin(), theta_.end());
    point.tolerance_factor = options_.tight ? kTight : 1;
    point.linearise = options_.gradients;
    if (difference == nullptr) continue;
    // A variable is rounded once, after its changes have been added up.
    shift_.assign(theta_.size(), 0);
    const auto move = [&](Index k, double distance) {
      directions.for_entries(k, [&](Index at, double change) { shift_[at] += distance * change; });
    };
    for (Index k = 0; k < directions.columns() && options_.gradients; ++k) {
      if (directions.colour[k] == j) move(k, a * length(k));
    }
    if (!options_.gradients) {
      move(i, a);
      move(j, b);
    }
    for (Index k = 0; k < std::ssize(theta_); ++k) point.theta[k] += shift_[k];
  }
  co_await port_->ask(std::span(points_).first(count));
  for (Index c = 0; c < count; ++c) {
    const auto& [difference, i, j, a, b] = corners_[c];
    if (difference == nullptr) {
      centre_ = points_[c].cost;
    } else if (options_.gradients) {
      add_gradient(corners_[c], points_[c]);
    } else {
      double& entry = (*difference)(j, directions.colour[i]);
      entry += (points_[c].cost - centre_) / (i == j ? a * a : 4 * a * b);
      if (is_mirrored(i, j)) (*difference)(i, directions.colour[j]) = entry;
    }
  }
  corners_.clear();
}

void Hessian::extrapolate(int level, Matrix& result) const {
  const double* coarse = differences_.at(level).data();
  const double* middle = differences_.at(level + 1).data();
  const double* fine = differences_.at(level + 2).data();
  result.reshape(directions_->columns(), directions_->colours);
  for (Index i = 0; i < result.rows() * result.columns(); ++i) {
    result.data()[i] = (64 * fine[i] - 20 * middle[i] + coarse[i]) / 45;
  }
}

Hessian::Rung Hessian::compare(int level) {
  extrapolate(level, matrix);
  extrapolate(level + 1, finer_);
  const Rung rung = distance(level, matrix, finer_);
  history[step_at(level)] = rung.eta;
  return rung;
}

Hessian::Rung Hessian::distance(int level, const Matrix& coarse, const Matrix& fine) const {
  double difference = 0;
  double norm = 0;
  for (Index c = 0; c < fine.columns(); ++c) {
    for (Index i = 0; i < options_.judged; ++i) {
      const Index j = partner(i, c);
      if (j < 0 || j >= options_.judged) continue;
      const double copies = is_mirrored(i, j) ? 1 : 2;
      difference += copies * square(coarse(i, c) - fine(i, c));
      norm += copies * square(fine(i, c));
    }
  }
  Rung rung{level, std::sqrt(difference), difference == 0 ? 0 : std::sqrt(difference / norm)};
  if (std::isnan(rung.eta)) rung.change = rung.eta = kInfinity;
  return rung;
}

Vector Hessian::eigenvalues(Index count) const {
  if (!directions_->has_blocks()) return symmetric_eigenvalues(matrix, count);
  // The resolved directions of the border come last, so they are taken in reverse.
  Matrix full;
  full.assign(count, count, 0);
  for_each_entry([&](Index i, Index j, double entry) {
    if (i < count && j < count) full(count - 1 - i, count - 1 - j) = entry;
  });
  Index border = 0;
  for (Index k = 0; k < count; ++k) border += directions_->block(k) == kBorder ? 1 : 0;
  return arrow_eigenvalues(std::move(full), border, directions_->block_colours);
}

}  // namespace pyident
