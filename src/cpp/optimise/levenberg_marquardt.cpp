#include "optimise/levenberg_marquardt.hpp"

namespace pyident {
namespace {

constexpr Index kPatience = 40;
// Failures in a row, among steps too small for the cost to judge, before the search gives up.
constexpr int kBlindFailures = 3;
// On a log or logit scale, a longer step leaves the range in which a linear model means anything.
constexpr double kLongestLogStep = 3;

}  // namespace

Task LevenbergMarquardt::minimise(Search& search, Metric metric) {
  scales_.assign(search.best.theta.size(), 0);
  update_scales(search, metric);
  double radius = first_radius(search, metric);
  Stagnation stagnation(kPatience);
  search.trial.linearise = true;

  for (int blind_failures = 0; !search.on_target() && !search.exhausted();) {
    pose(search);
    const bool undamped = try_gauss_newton(search.at_best, radius);
    if (!undamped) {
      const double smallest = *std::ranges::min_element(stretch_);
      region_.solve(radius, square(1e-2 * search.setting.rank_tolerance * smallest) + 1e-300);
    }
    double predicted = 0;
    double slope = 0;
    region_.predict(predicted, slope);
    const double length = std::sqrt(dot(region_.step, region_.step));
    if (!std::isfinite(length) || !place_trial(search)) break;

    co_await search.channel->ask(search.trial);
    search.count(search.trial);
    if (search.trial.status != Status::ok) {
      radius = std::min(radius, length) / 4;
      continue;
    }
    const double gain = search.best.cost - search.trial.cost;
    const bool blind = predicted < 4 * search.cost_noise();
    bool accepted = gain > 1e-4 * predicted;
    if (accepted || blind) search.examine_trial();

    if (blind) {
      accepted = search.trial_is_nearer() || gain > search.cost_noise() ||
                 (accepted && search.at_trial.size() < search.at_best.size());
      if (!accepted && ++blind_failures >= kBlindFailures) break;
      radius = accepted ? std::max(radius, 2 * length) : length / 3;
    } else if (gain < 0.25 * predicted) {
      // Shrink to the minimum of the parabola along the step.
      const double shrink = gain >= 0 ? 0.5 : std::max(slope / (2 * slope - gain), 0.1);
      radius = shrink * std::min(radius, length);
    } else if (gain > 0.75 * predicted || undamped) {
      radius = 2 * length;
    }
    if (!accepted) continue;
    blind_failures = 0;
    search.accept_trial();
    update_scales(search, metric);
    if (stagnation.after_step(search)) break;
  }
}

void LevenbergMarquardt::update_scales(const Search& search, Metric metric) {
  const Space& space = search.space();
  const Stationarity& local = search.at_best;
  double longest_log = 0;
  for (Index j = 0; j < space.size(); ++j) {
    const double theta = search.best.theta[j];
    const double length = local.lengths[j] * space.slope(j, theta);
    if (space.scale[j] != Scale::linear) {
      longest_log = std::max(longest_log, length);
      scales_[j] = metric == Metric::relative ? 1 : std::max(scales_[j], length);
    } else if (metric == Metric::effect) {
      scales_[j] = std::max(scales_[j], length);
    } else {
      // A parameter near zero is sized by the change that would explain a little of the residuals.
      const double size = std::abs(theta) * length > local.noise * 1e4 || length == 0
                              ? std::abs(theta)
                              : std::max(std::abs(theta), std::min(local.reach / length, 1.0));
      const double scale = size > 0 ? 1 / size : 1;
      scales_[j] = scales_[j] == 0 ? scale : std::min(scale, 2 * scales_[j]);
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
  for (const Index j : search.at_best.moving) {
    const bool linear = search.space().scale[j] == Scale::linear;
    squared += square(scales_[j] * (linear ? search.best.theta[j] : 1));
  }
  // The floor lets a start at or near zero move.
  return std::max(0.5 * std::sqrt(squared), 0.01 * search.at_best.reach);
}

void LevenbergMarquardt::pose(const Search& search) {
  const Space& space = search.space();
  const Stationarity& local = search.at_best;
  const Index m = local.size();
  region_.a.reshape(m, m);
  region_.q = local.projection;
  for (Vector* vector : {&region_.lower, &region_.upper, &region_.step, &stretch_, &position_}) {
    vector->resize(m);
  }
  for (Index k = 0; k < m; ++k) {
    const Index j = local.moving[k];
    const double theta = search.best.theta[j];
    position_[k] = space.to_search(j, theta);
    stretch_[k] = local.lengths[j] * space.slope(j, theta) / scales_[j];
    for (Index i = 0; i < m; ++i) region_.a(i, k) = local.factor(i, k) * stretch_[k];
    const double longest = space.scale[j] == Scale::linear ? kInfinity : kLongestLogStep;
    const auto room = [&](double bound) {
      return scales_[j] * std::clamp(space.to_search(j, bound) - position_[k], -longest, longest);
    };
    region_.lower[k] = room(space.lower[j]);
    region_.upper[k] = room(space.upper[j]);
  }
}

bool LevenbergMarquardt::try_gauss_newton(const Stationarity& local, double radius) {
  if (!local.full_rank()) return false;
  for (Index i = 0; i < local.size(); ++i) {
    double sum = 0;
    for (Index k = i; k < local.size(); ++k) sum += local.inverse(i, k) * local.projection[k];
    const double y = region_.step[i] = sum / stretch_[i];
    if (y < region_.lower[i] || y > region_.upper[i]) return false;
  }
  return dot(region_.step, region_.step) <= square(1.1 * radius);
}

// Returns whether the trial differs from the best point.
bool LevenbergMarquardt::place_trial(Search& search) const {
  const Space& space = search.space();
  search.trial.theta = search.best.theta;
  for (Index k = 0; k < search.at_best.size(); ++k) {
    const Index j = search.at_best.moving[k];
    const double y = region_.step[k];
    if (y == 0) continue;
    // A step to a bound must not fall short of it by round-off.
    const bool to_edge = y <= region_.lower[k] || y >= region_.upper[k];
    double change = y / scales_[j];
    if (to_edge)
      change += std::copysign(8 * kEpsilon * (std::abs(change) + std::abs(position_[k])), y);
    search.trial.theta[j] = space.to_user(j, position_[k] + change);
  }
  return search.trial.theta != search.best.theta;
}

}  // namespace pyident
