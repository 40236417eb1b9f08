#include "assess/hessian.hpp"

#include <algorithm>

namespace pyident {
namespace {

// η has clearly risen when it is this many times its lowest value, and that value was small.
constexpr double kClearRise = 3;
constexpr double kSmallError = 1e-3;

// Calls visit(i, j, sign along i, sign along j) for each point of one stencil: two for each
// diagonal entry, and the four corners for each pair.
template <class Visit>
void for_each_point(Index n, Visit visit) {
  for (Index j = 0; j < n; ++j) {
    for (Index i = 0; i <= j; ++i) {
      for (const double sign : {1.0, -1.0}) {
        visit(i, j, sign, i == j ? 0 : sign);
        if (i != j) visit(i, j, sign, -sign);
      }
    }
  }
}

}  // namespace

Task Hessian::compute(Channel& channel, std::span<const double> theta, const Matrix& directions,
                      HessianOptions options) {
  channel_ = &channel;
  theta_ = theta;
  directions_ = &directions;
  options_ = options;
  differences_.clear();
  history.clear();
  evaluations = 0;
  co_await add_levels(0, 3);

  int best = 0;
  error = disagreement(0);
  for (const int direction : {1, -1}) {
    const int farthest = direction > 0 ? options.halvings : options.doublings;
    // The ladder goes up only if going down did not help.
    for (int rung = 1; rung <= farthest && error > options.tolerance && best * direction >= 0;
         ++rung) {
      const int level = direction * rung;
      const int added = direction > 0 ? level + 3 : level;
      co_await add_levels(added, added);
      const double eta = disagreement(level);
      if (eta < error) {
        error = eta;
        best = level;
      } else if (eta > kClearRise * error && (error < kSmallError || direction < 0)) {
        break;
      }
    }
  }
  // While truncation still dominates, the finer of the two is the better.
  const bool searched = options.halvings > 0 || options.doublings > 0;
  if (searched && error <= options.tolerance && best > 0) ++best;
  step = step_at(best);
  extrapolate(best, matrix);
}

// The centre goes with the first levels, so that it has their accuracy.
Task Hessian::add_levels(int first, int last) {
  const Matrix& directions = *directions_;
  const Index n = directions.columns();
  const bool with_centre = differences_.empty();
  const Index count = 2 * n * n * (last - first + 1) + (with_centre ? 1 : 0);
  if (std::ssize(points_) < count) points_.resize(count);
  for (Point& point : std::span(points_).first(count)) {
    point.theta.assign(theta_.begin(), theta_.end());
    point.looseness = options_.tight ? kTight : 1;
  }
  auto point = points_.begin();
  for (int level = first; level <= last; ++level) {
    for_each_point(n, [&, delta = step_at(level)](Index i, Index j, double a, double b) {
      for (Index k = 0; k < directions.rows(); ++k) {
        point->theta[k] +=
            delta * (a * length(i) * directions(k, i) + b * length(j) * directions(k, j));
      }
      ++point;
    });
  }
  co_await channel_->ask(std::span(points_).first(count));
  evaluations += count;

  if (with_centre) centre_ = point->cost;
  point = points_.begin();
  for (int level = first; level <= last; ++level) {
    Matrix& d = differences_[level];
    d.assign(n, n, 0);
    for_each_point(n, [&, area = square(step_at(level))](Index i, Index j, double a, double b) {
      d(i, j) +=
          (i == j ? 1 : a * b / 4) * ((point++)->cost - centre_) / (area * length(i) * length(j));
      d(j, i) = d(i, j);
    });
  }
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

double Hessian::disagreement(int level) {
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
  double eta = difference == 0 ? 0 : std::sqrt(difference / norm);
  if (std::isnan(eta)) eta = kInfinity;
  return history[step_at(level)] = eta;
}

}  // namespace pyident
