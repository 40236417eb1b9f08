#include "optimise/levenberg_marquardt.hpp"

#include "optimise/dormancy.hpp"

namespace pyident {
namespace {

constexpr Index kPatience = 40;
// Shares of the predicted gain.
constexpr double kPoorGain = 0.25;
constexpr double kGoodGain = 0.75;
// A search that is still going after this many steps has settled into a valley, and gets bolder:
// its steps are corrected, and its scales forget how large each column once was. Earlier, either
// could carry it out of the start's basin or onto a plateau.
constexpr Index kCautiousSteps = 25;
constexpr double kFadingMemory = 0.7;
// As a share of the step that it corrects.
constexpr double kLongestCorrection = 0.3;
// Failures in a row, among steps too small for the cost to judge, before the search gives up.
constexpr int kBlindFailures = 4;
// On a log or logit scale, a longer step leaves the range in which a linear model means anything.
constexpr double kLongestLogStep = 3;
// Loose integration may itself be why steps are rejected, so it ends after a few.
constexpr Index kLooseRejections = 3;

// Keeps the error of the residuals well below what is left to gain. It never rises.
double next_tolerance_factor(const Search& search) {
  const Point& best = search.best();
  if (best.tolerance_factor == 1) return 1;
  const double share = std::min(5e-3 * search.at_best().projected_norm / best.noise, 1.0);
  return best.tolerance_factor * share > 10 ? best.tolerance_factor * share : 1;
}

}  // namespace

Task LevenbergMarquardt::minimise(Search& search, Metric metric) {
  scales_.assign(search.best().theta.size(), 0);
  update_scales(search, metric, 1);
  double radius = first_radius(search, metric);
  Stagnation stagnation(kPatience);
  Index steps = 0;
  has_just_moved_ = false;
  multiplies_ = metric == Metric::relative;
  search.trial().linearise = corrected_.linearise = true;

  const bool starts_loose = search.best().tolerance_factor > 1;
  Index rejections = 0;

  for (int blind_failures = 0; !search.on_target() && !search.exhausted(); ++rejections) {
    if (starts_loose && (search.best().tolerance_factor == 1 || rejections > kLooseRejections))
      break;
    search.trial().tolerance_factor = corrected_.tolerance_factor = next_tolerance_factor(search);
    const Step step = propose(search, search.best(), search.at_best(), radius, search.trial());
    if (!step.moves || (blind_failures > 0 && search.is_futile(step.predicted))) break;
    co_await search.port->ask(search.trial());
    search.count(search.trial());
    if (search.trial().status != Status::ok) {
      radius = std::min(radius, step.length) / 4;
      continue;
    }
    search.examine_trial();
    const bool blind = step.predicted < 4 * search.cost_noise();
    if (++steps > kCautiousSteps && !blind &&
        search.best().cost - search.trial().cost < kGoodGain * step.predicted) {
      co_await return_to_valley(search, step);
    }

    const double gain = search.gain();
    const bool accepted = gain > 1e-4 * step.predicted;
    if (step.by_secant && !accepted) continue;
    if (blind && !accepted && ++blind_failures >= kBlindFailures) break;
    if (gain < kPoorGain * step.predicted) {
      // Shrink to the minimum of the parabola along the step.
      const double shrink = gain >= 0 ? 0.5 : std::max(step.slope / (2 * step.slope - gain), 0.1);
      radius = shrink * std::min(radius, step.length);
    } else if (gain >= kGoodGain * step.predicted || step.undamped) {
      radius = 2 * step.length;
    }
    if (!accepted) continue;
    blind_failures = 0;
    --rejections;
    search.accept_trial();
    has_just_moved_ = step.undamped;
    update_scales(search, metric, steps > kCautiousSteps ? kFadingMemory : 1);
    if (stagnation.after_step(search)) break;
  }
}

LevenbergMarquardt::Step LevenbergMarquardt::propose(const Search& search, const Point& from,
                                                     const Stationarity& local, double radius,
                                                     Point& to) {
  Step step;
  has_just_moved_ &= local.full_rank();
  if (local.size() == 0) return step;
  pose(search.space(), from, local);
  step.undamped = try_gauss_newton(search, local, radius, step);
  if (!step.undamped) {
    step.by_secant = false;
    const Index m = local.size();
    region_.a.reshape(m, m);
    region_.q = local.projection;
    for (Index k = 0; k < m; ++k) {
      for (Index i = 0; i < m; ++i) region_.a(i, k) = local.factor(i, k) * stretch_[k];
    }
    const double smallest = *std::ranges::min_element(stretch_);
    region_.solve(radius, square(1e-2 * search.context.rank_tolerance * smallest) + 1e-300);
    region_.predict(step.predicted, step.slope);
  }
  step.length = std::sqrt(dot(region_.step, region_.step));
  if (!std::isfinite(step.length)) return step;
  place(search.space(), from, local, to);
  step.moves = to.theta != from.theta;
  return step;
}

// In a curved valley a straight step climbs the side. A short second step, across the valley, then
// recovers the predicted gain: it does the work of geodesic acceleration, with first derivatives.
Task LevenbergMarquardt::return_to_valley(Search& search, Step first) {
  const Step second = propose(search, search.trial(), search.at_trial(),
                              kLongestCorrection * first.length, corrected_);
  const double hoped = search.best().cost - search.trial().cost + second.predicted;
  if (!second.moves || hoped < kGoodGain * first.predicted || search.exhausted()) co_return;
  co_await search.port->ask(corrected_);
  search.count(corrected_);
  if (corrected_.cost >= search.trial().cost) co_return;
  std::swap(search.trial(), corrected_);
  search.examine_trial();
}

void LevenbergMarquardt::update_scales(const Search& search, Metric metric, double memory) {
  const Space& space = search.space();
  const Stationarity& local = search.at_best();
  const Dormancy dormancy(search);
  double longest_log = 0;
  for (Index j = 0; j < space.size(); ++j) {
    const double theta = search.best().theta[j];
    const double length = local.column_norms[j] * space.dtheta_dx(j, theta);
    if (space.scale[j] != Scale::linear) {
      longest_log = std::max(longest_log, length);
      scales_[j] = metric == Metric::relative ? 1 : std::max(scales_[j], length);
    } else if (metric == Metric::effect) {
      scales_[j] = std::max({memory * scales_[j], length, dormancy.least_length(j)});
    } else {
      // A parameter near zero is sized by the change that would explain a little of the residuals.
      const double size =
          std::abs(theta) * length > local.noise * 1e4 || length == 0
              ? std::abs(theta)
              : std::max(std::abs(theta), std::min(local.projected_norm / length, 1.0));
      scales_[j] = size > 0 ? 1 / size : 1;
    }
  }
  // Log scales are already free of units, so none of them should be far cheaper than another.
  for (Index j = 0; j < space.size() && metric == Metric::effect; ++j) {
    if (space.scale[j] != Scale::linear) scales_[j] = std::max(scales_[j], longest_log);
  }
}

double LevenbergMarquardt::first_radius(const Search& search, Metric metric) const {
  if (metric == Metric::relative) return 0.3;
  double squared = 0;
  for (const Index j : search.at_best().moving) {
    const bool linear = search.space().scale[j] == Scale::linear;
    squared += square(scales_[j] * (linear ? search.best().theta[j] : 1));
  }
  // The floor lets a start at or near zero move.
  return std::max(0.5 * std::sqrt(squared), 0.01 * search.at_best().projected_norm);
}

void LevenbergMarquardt::pose(const Space& space, const Point& from, const Stationarity& local) {
  const Index m = local.size();
  for (Vector* vector : {&region_.lower, &region_.upper, &region_.step, &stretch_, &position_}) {
    vector->resize(m);
  }
  for (Index k = 0; k < m; ++k) {
    const Index j = local.moving[k];
    const double theta = from.theta[j];
    position_[k] = space.to_search(j, theta);
    stretch_[k] = local.column_norms[j] * space.dtheta_dx(j, theta) / scales_[j];
    const double longest = space.scale[j] == Scale::linear ? kInfinity : kLongestLogStep;
    const auto room = [&](double bound) {
      return scales_[j] * std::clamp(space.to_search(j, bound) - position_[k], -longest, longest);
    };
    region_.lower[k] = room(space.lower[j]);
    region_.upper[k] = room(space.upper[j]);
  }
}

bool LevenbergMarquardt::try_gauss_newton(const Search& search, const Stationarity& local,
                                          double radius, Step& step) {
  if (!local.full_rank()) return false;
  Vector& y = region_.step;
  for (Index i = 0; i < local.size(); ++i) {
    double sum = 0;
    for (Index k = i; k < local.size(); ++k) sum += local.inverse(i, k) * local.projection[k];
    y[i] = sum;
  }
  step.by_secant = std::exchange(has_just_moved_, false) && secant_.correct(search, y);
  // At the minimum of a quadratic, the gain is half of what the gradient alone predicts.
  step.slope = 0;
  for (Index i = 0; i < local.size(); ++i) {
    step.slope += dot(local.factor.column(i), local.projection) * y[i];
    y[i] /= stretch_[i];
    if (y[i] < region_.lower[i] || y[i] > region_.upper[i]) return false;
  }
  step.predicted = step.slope;
  return dot(y, y) <= square(1.1 * radius);
}

void LevenbergMarquardt::place(const Space& space, const Point& from, const Stationarity& local,
                               Point& to) const {
  to.theta = from.theta;
  for (Index k = 0; k < local.size(); ++k) {
    const Index j = local.moving[k];
    const double y = region_.step[k];
    if (y == 0) continue;
    // A step to a bound must not fall short of it by round-off.
    const bool to_edge = y <= region_.lower[k] || y >= region_.upper[k];
    double change = y / scales_[j];
    if (to_edge)
      change += std::copysign(8 * kEpsilon * (std::abs(change) + std::abs(position_[k])), y);
    const double size = std::abs(position_[k]);
    if (multiplies_ && !to_edge && space.scale[j] == Scale::linear && size * scales_[j] > 0.25) {
      change = position_[k] * std::expm1(change / position_[k]);
    }
    to.theta[j] = space.to_user(j, position_[k] + change);
  }
}

}  // namespace pyident
