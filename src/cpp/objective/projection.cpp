#include "objective/projection.hpp"

namespace pyident {
namespace {

// Linear parameters and separate sds need two. The rest is for logarithms and for shared sds.
constexpr int kMostEvaluations = 16;
// In units of s². What is left goes into the search's next step.
constexpr double kNegligibleGain = 1e-3;
// For columns of unit length. It is that of an algebraic problem.
constexpr double kRankTolerance = 1e-11;
// A predicted cost below this share of the cost before the step would be mostly round-off.
constexpr double kLeastRest = 1e-8;
// One step towards an open bound covers all but this share of the way.
constexpr double kNearest = 1e-4;

// The least and the greatest value that one step may give.
std::pair<double, double> reach(const Space& space, Index j, double theta) {
  const auto towards = [&](double bound) {
    return space.is_open(j, bound) ? std::lerp(bound, theta, kNearest) : bound;
  };
  return {towards(space.lower[j]), towards(space.upper[j])};
}

bool moves_by_factors(Entry entry, double theta) { return entry != Entry::linear && theta > 0; }

// A Gauss-Newton step is exact for a linear parameter. These changes make it exact for a factor
// under a logarithm, and for a factor on the sd, whose step is σ·(mean r² - 1)/2.
double moved(Entry entry, double theta, double step) {
  if (!moves_by_factors(entry, theta)) return theta + step;
  if (entry == Entry::sd) return theta * std::sqrt(std::max(1 + 2 * step / theta, 1e-8));
  return theta * std::exp(std::clamp(step / theta, -20.0, 20.0));
}

}  // namespace

void Projection::solve(const DataSet& data, Point& point,
                       const std::function<void(Point&)>& linearise) {
  const Space& space = data.problem().space;
  const bool linearised = point.linearise;
  const bool plain = data.problem().noise.form() == CostForm::sum_of_squares;
  // A point without derivatives is only ranked among others, and here the step is exact.
  // Evaluating it again would add a quarter to the global search of a sum of peaks.
  const bool trusts_step =
      !linearised && plain && std::ranges::count(space.entry, Entry::linear_in_log) == 0;
  trial_ = point;
  trial_.linearise = true;
  double share = 1;
  for (int evaluations = 0; evaluations < kMostEvaluations; ++evaluations) {
    const bool first = !linearised && evaluations == 0;
    double gain = kInfinity;
    if (!first && share == 1) {
      const double variance = plain ? point.cost / static_cast<double>(data.count) : 1;
      gain = gauss_newton(space, point);
      if (!(gain > kNegligibleGain * variance + square(point.noise))) break;
    }
    for (Index j = 0; j < space.size() && !first; ++j) {
      const auto [low, high] = reach(space, j, point.theta[j]);
      const double wanted = moved(space.entry[j], point.theta[j], share * step_[j]);
      trial_.theta[j] = step_[j] == 0 ? point.theta[j] : std::clamp(wanted, low, high);
    }
    if (trusts_step && point.cost - gain > kLeastRest * point.cost) {
      point.theta = trial_.theta;
      point.cost -= gain;
      break;
    }
    linearise(trial_);
    if (trial_.status == Status::ok && (first || trial_.cost < point.cost)) {
      trial_.linearise = linearised;
      point = trial_;
      trial_.linearise = true;
      share = 1;
    } else {
      share /= 8;
      if (first || share < 1e-3) break;
    }
  }
}

// Sets `step_`, and returns the gain that it promises. A parameter that it takes beyond its reach
// is held there, and the others are solved for again.
double Projection::gauss_newton(const Space& space, Point& point) {
  const Index p = space.size();
  step_.assign(p, 0);
  free_.column_norms.resize(p);
  free_.moving.clear();
  for (Index j = 0; j < p; ++j) {
    if (space.entry[j] == Entry::nonlinear) continue;
    free_.column_norms[j] = point.factor.norm(j);
    if (std::isnormal(free_.column_norms[j])) free_.moving.push_back(j);
  }
  std::ranges::sort(free_.moving, {}, [&](Index j) { return point.factor.end(j); });
  for (bool again = true; again && free_.size() > 0;) {
    solve_for_free(point);
    again = 0 < std::erase_if(free_.moving, [&](Index j) {
              const double theta = point.theta[j];
              const auto [low, high] = reach(space, j, theta);
              const double wanted = moved(space.entry[j], theta, step_[j]);
              const double allowed = std::clamp(wanted, low, high);
              if (allowed == wanted) return false;
              if (allowed == theta || !moves_by_factors(space.entry[j], theta))
                step_[j] = allowed - theta;
              return true;
            });
  }
  point.factor.multiply(step_, rest_);
  return std::abs(2 * dot(rest_, point.projection) - dot(rest_, rest_));
}

void Projection::solve_for_free(Point& point) {
  for (const Index j : free_.moving) step_[j] = 0;
  rest_ = point.projection;
  for (Index j = 0; j < std::ssize(step_); ++j) {
    if (step_[j] != 0) point.factor.add(j, -step_[j], rest_);
  }
  std::swap(rest_, point.projection);
  free_.reduce(point, kRankTolerance);
  std::swap(rest_, point.projection);
  rest_ = free_.projection;
  if (!free_.full_rank()) {  // The step is KKᵀRᵀq.
    solution_.resize(free_.size());
    for (Index k = 0; k < free_.size(); ++k) solution_[k] = free_.factor.dot(k, rest_);
    for (Index k = 0; k < free_.size(); ++k)
      rest_[k] = k < free_.rank ? free_.inverse.dot(k, solution_) : 0;
  }
  free_.inverse.multiply(rest_, solution_);
  for (Index k = 0; const Index j : free_.moving) step_[j] = solution_[k++] / free_.column_norms[j];
}

}  // namespace pyident
