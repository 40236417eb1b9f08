#include "assess/other_starts.hpp"

#include "optimise/scatter.hpp"

namespace pyident {
namespace {

// In units of s². Along one parameter, it is a shift of a third of a standard error.
constexpr double kClearlyLower = 0.1;
// The searches stop at this relative offset, which leaves p/400 of s² to be gained.
constexpr double kRoughOffset = 0.05;
// The points that are screened on their values for each search that the budget allows.
constexpr Index kScreened = 4;
constexpr Index kMostSearches = 24;
// A parameter that has grown this much without finding a limit is running off. It is a choice: ten
// times the error of a poor start.
constexpr double kFarGrowth = 100;
constexpr double kOutwards = 4;

// With noisy inputs, a curve that is steep enough has a small E however far it is from the data.
// The likelihood shows that. The rule is that of `demote_steep_ends` in fitting/multistart.py.
bool is_merely_steep(const Estimate& estimate, const Prediction& prediction) {
  const auto count = static_cast<double>(estimate.data().count);
  const auto deviance = [&](const Standardised& noise) {
    const bool known = estimate.problem().noise.known;
    return noise.normaliser + (known ? noise.misfit : count * std::log(noise.misfit));
  };
  Standardised other;
  other.compute(estimate.data(), prediction);
  return deviance(other) - deviance(estimate.noise) > 10 + count / 2;
}

}  // namespace

// In turn: round the estimate, round the user's start, and more widely. A wide draw may change a
// sign, and covers the whole of a finite range. A black box is not trusted with a change of sign.
void OtherStarts::draw(const Estimate& estimate, std::span<const double> start, Index number,
                       Vector& theta) const {
  const Space& space = estimate.search->space();
  RandomStream random(0, number);
  const bool wide = number % 4 >= 2;
  const bool flips = wide && !estimate.problem().system->black_box;
  const Scatter scatter{wide ? 0.9 : 0.45, flips ? 0.3 : 0, number % 4 == 2};
  theta.resize(space.size());
  for (Index j = 0; j < space.size(); ++j) {
    const double from = number % 2 == 0 ? estimate.point.theta[j] : start[j];
    theta[j] = scatter.draw(space, j, from != 0 ? from : space.typical[j], random);
  }
}

Task OtherStarts::search(const Estimate& estimate, std::span<const double> start, Index budget) {
  Search& own = *estimate.search;
  EvaluationPort& port = *own.port;
  const IntegrationHints hints = port.hints;
  const Index each = std::min(budget / 2, 20 * (estimate.problem().grouping.columns + 1));
  const bool singular = !own.at_best().is_regular();
  candidates_.resize(kScreened * std::clamp<Index>(2 * budget / each, 2, kMostSearches) / 2);
  for (Index number = 0; Point& candidate : candidates_) {
    candidate.linearise = singular && number < kScreened;
    candidate.tolerance_factor = candidate.linearise ? 1 : own.loosest;
    draw(estimate, start, number++, candidate.theta);
  }
  // A point that is much harder to integrate than the estimate is not worth its time.
  port.step_ration = 20 + 3 * own.best().steps;
  co_await port.ask(candidates_);

  regular_elsewhere = false;
  ranked_.clear();
  for (const Point& candidate : candidates_) {
    if (candidate.status != Status::ok) continue;
    ranked_.push_back(&candidate);
    if (!candidate.linearise) continue;
    examined_.examine(candidate, own.context);
    regular_elsewhere |= examined_.is_regular();
  }
  std::ranges::stable_sort(ranked_, {}, &Point::cost);

  const double own_cost =
      own.best().cost - square(own.at_best().projected_norm) - 4 * own.cost_noise();
  lower = {0, kClearlyLower};
  better.clear();
  options_.target_offset = kRoughOffset;
  for (const Point* candidate : ranked_) {
    if (budget < each / 2 || lower.failed()) break;
    options_.max_evaluations = std::min(each, budget);
    co_await fitter_.fit(port, candidate->theta, {}, options_);
    budget -= fitter_.search.evaluations;
    if (fitter_.status > Status::not_searched) continue;
    const double gain = (own_cost - fitter_.search.best().cost) / estimate.variance();
    if (gain > 0 && !estimate.data().linked.empty()) {
      Prediction prediction;
      Point end{fitter_.search.best().theta};
      end.prediction = &prediction;
      co_await port.ask(end);
      if (end.status != Status::ok || is_merely_steep(estimate, prediction)) continue;
    }
    lower.include({gain, kClearlyLower});
    if (lower.failed()) better = fitter_.search.best().theta;
  }
  port.hints = hints;
  port.step_ration = 0;
}

Task OtherStarts::follow_valley(const Estimate& estimate, std::span<const double> start,
                                Index budget) {
  Search& own = *estimate.search;
  const Space& space = own.space();
  const Vector& theta = estimate.point.theta;
  Finding farthest;
  for (Index j = 0; j < space.size(); ++j) {
    const Role role = own.at_best().roles[j];
    const bool open = role == Role::compensated || role == Role::no_effect ||
                      estimate.covariance->matrix(j, j) > square(theta[j]);
    if (!open || !std::isinf(theta[j] > 0 ? space.upper[j] : space.lower[j])) continue;
    farthest.include({std::abs(theta[j]) / space.magnitude(j, start[j]), 0, j});
  }
  run_off = {1, kFarGrowth};
  // Where the structure is singular, every point has a level valley.
  if (!(farthest.figure > kFarGrowth) || (!own.at_best().is_regular() && !regular_elsewhere))
    co_return;

  const IntegrationHints hints = own.port->hints;
  Vector from = theta;
  from[farthest.culprit] *= kOutwards;
  held_.assign(space.size(), 0);
  held_[farthest.culprit] = 1;
  const FitOptions options{{Method::automatic},
                           std::max(budget, 20 * (estimate.problem().grouping.columns + 1))};
  co_await fitter_.fit(*own.port, from, held_, options);
  own.port->hints = hints;
  const double level =
      own.best().cost + square(kConvergedOffset) * estimate.variance() + 4 * own.cost_noise();
  if (fitter_.status <= Status::not_searched && fitter_.search.best().cost <= level) {
    run_off = {kOutwards * farthest.figure, kFarGrowth, farthest.culprit};
  }
}

}  // namespace pyident
