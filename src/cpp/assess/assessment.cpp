#include "assess/assessment.hpp"

namespace pyident {
namespace {

// From half a standard error, two doublings span about the 95% interval.
constexpr int kMostDoublings = 2;
// For a Hessian no better than this, the usual integration is tried first. It is what a batch asks
// for: VERDICT_TOLERANCE in fitting/verdict.py.
constexpr double kCoarseTolerance = 5e-4;
// One difference of the gradient over this share of the first step has an error near its square.
constexpr double kShortStep = 0.01;
// Two differences are asked for more digits. On Fujita's model, kShortStep leaves an error of 2e-4.
constexpr double kShorterStep = 0.002;
// In units of s². A jump of this size moves an interval's end by a few thousandths of its width.
constexpr double kLargestJump = 0.01;
// A share of a parameter's size: well above rounding, and well below the spacing of any data.
constexpr double kBeside = 1e-9;
// The relative offset above which the point is no minimum: LARGEST_OFFSET in fitting/verdict.py.
constexpr double kLargestOffset = 0.01;
// The other starts of one fit may take this many operations, which is some tenths of a second.
constexpr double kThoroughWork = 3e8;

// Of one gradient. It is reckoned from the size of the problem, so that no verdict depends on a
// clock. The rough costs of a QR factorisation, and of a step for each component, are from
// profiles.
double work_of_gradient(const Estimate& estimate) {
  const Problem& problem = estimate.problem();
  const Index columns = problem.grouping.columns + 1;
  const Index steps = estimate.point.steps * std::ssize(estimate.data().experiments);
  const Index rows = estimate.data().cells() + problem.parameters() + 1;
  return static_cast<double>(rows * columns * (columns + 20) +
                             500 * steps * problem.system->states * columns);
}

// In evaluations.
Index budget_for_other_starts(const Estimate& estimate, bool thorough) {
  const Index columns = estimate.problem().grouping.columns + 1;
  const Index least = 2 * columns + 6;
  if (!thorough || estimate.problem().system->black_box) return least;
  const auto affordable = static_cast<Index>(kThoroughWork / work_of_gradient(estimate));
  return std::clamp(affordable, least, 250 * columns);
}

}  // namespace

Task Assessment::assess(Estimate& estimate, AssessmentOptions options) {
  findings = {};
  if (estimate.problem().noise.has_kinks()) {
    hessian = {};  // The minimum lies in a kink of the cost, by its nature.
    hessian.error = kNaN;
    eigenvalues.clear();
  } else {
    co_await differentiate(estimate, options);
  }
  if (!options.smooth) co_await look_for_jumps(estimate);
  const bool linear =
      std::ranges::all_of(eigenvalues, [&](double value) { return std::abs(value - 1) < 1e-5; });
  goodness_of_fit_.test(estimate, linear, findings);

  other_starts.better.clear();
  other_starts.regular_elsewhere = true;
  if (options.start.empty()) co_return;
  const Index budget = budget_for_other_starts(estimate, options.thorough);
  // A batch is spared them where the verdict is settled.
  if (!options.thorough && estimate.search->at_best().offset > kLargestOffset) co_return;
  co_await other_starts.search(estimate, options.start, budget);
  co_await other_starts.follow_valley(estimate, options.start, budget);
  findings.of(Check::other_starts) = other_starts.lower;
  findings.of(Check::run_off) = other_starts.run_off;
}

Task Assessment::differentiate(const Estimate& estimate, AssessmentOptions wanted) {
  const Problem& problem = estimate.problem();
  EvaluationPort& port = *estimate.search->port;
  const double noise = estimate.search->at_best().noise;
  const double variance = estimate.covariance->cost_per_variance;
  // Half a standard error, or more where the residuals are so small that noise would swamp it.
  const bool exact = problem.system->states == 0;
  const double step =
      std::max({variance > 0 ? 0.5 * std::sqrt(variance) : 0, (exact ? 1e8 : 1e4) * noise, 1e-100});
  const double slack = estimate.keep_within_bounds(step, shortened_);
  HessianOptions options{
      .step = step,
      .tolerance = wanted.tolerance,
      .doublings = static_cast<int>(std::min<double>(std::log2(slack), kMostDoublings)),
      .judged = estimate.resolved,
      .lengths = shortened_,
      .tight = wanted.tolerance < kCoarseTolerance,
      .gradients = !problem.system->black_box};
  bool done = false;
  if (!wanted.thorough && wanted.smooth && options.gradients) {
    HessianOptions once = options;
    once.step = std::max(kShortStep * step, 1e3 * noise);
    co_await hessian.difference_once(port, estimate.point.theta, estimate.directions, once);
    done = hessian.error < kCoarseTolerance && once.step < 3 * kShortStep * step;
  }
  // A costly problem climbs the ladder only if short steps fall short, and the verdict is open.
  const double ladder = 8 * static_cast<double>(estimate.directions.colours);
  if (wanted.thorough && wanted.smooth && options.gradients &&
      ladder * work_of_gradient(estimate) > kThoroughWork) {
    HessianOptions twice = options;
    twice.step = std::max(kShorterStep * step, 1e3 * noise);
    co_await hessian.difference_twice(port, estimate.point.theta, estimate.directions, twice);
    const Stationarity& local = estimate.search->at_best();
    const bool settled = local.offset > kLargestOffset || !local.is_regular();
    done = hessian.error <= wanted.tolerance || (settled && std::isfinite(hessian.error));
  }
  if (!done) co_await hessian.compute(port, estimate.point.theta, estimate.directions, options);
  if (!options.tight && problem.integrated() && hessian.error > kCoarseTolerance) {
    options.tight = true;
    co_await hessian.compute(port, estimate.point.theta, estimate.directions, options);
  }
  eigenvalues.assign(estimate.resolved, kNaN);
  if (std::isfinite(hessian.error)) eigenvalues = hessian.eigenvalues(estimate.resolved);
  for (double& value : eigenvalues) value /= 2;
}

// No derivative shows a jump. So the cost is computed just beside the estimate, each way along each
// parameter, and set against what the gradient promises.
Task Assessment::look_for_jumps(const Estimate& estimate) {
  const Search& search = *estimate.search;
  const Space& space = search.space();
  const Vector& theta = estimate.point.theta;
  const Grouping& grouping = estimate.problem().grouping;
  const auto beside = [&](Index j, Index way) {
    // A search that ends on a jump is as close to it as its last steps.
    const double error = std::sqrt(estimate.variance()) / search.at_best().column_norms[j];
    const double size = space.magnitude(j, theta[j]);
    const double step =
        std::min(kConvergedOffset * error, 1e3 * kBeside * size) + kBeside * std::abs(theta[j]);
    return std::clamp(theta[j] + (way % 2 == 0 ? step : -step), space.lower[j], space.upper[j]);
  };
  const auto change_at = [&](const Point& probe) {
    return std::abs(probe.cost - search.best().cost) - 4 * search.cost_noise();
  };

  // A parameter moves in all groups at once, and in each by itself only if that shows something.
  Finding& jump = findings.of(Check::jump);
  probes_.resize(2 * grouping.own);
  for (Index k = 0; k < std::ssize(probes_); ++k) {
    probes_[k].theta = theta;
    for (Index group = 0; group < grouping.groups; ++group) {
      const Index j = grouping.theta(group, k / 2);
      probes_[k].theta[j] = beside(j, k);
    }
  }
  if (!probes_.empty()) co_await search.port->ask(probes_);
  std::vector<Index> suspects;
  for (Index j = 0; j < space.size(); ++j) {
    const Index k = 2 * grouping.column[j];
    const double figure =
        grouping.group[j] == kBorder
            ? kInfinity
            : std::max(change_at(probes_[k]), change_at(probes_[k + 1])) / estimate.variance();
    if (figure < kLargestJump / 10) {
      jump.include({std::max(figure, 0.0), kLargestJump, j});
    } else {
      suspects.push_back(j);
    }
  }

  probes_.resize(2 * suspects.size());
  for (Index k = 0; k < std::ssize(probes_); ++k) {
    probes_[k].theta = theta;
    probes_[k].theta[suspects[k / 2]] = beside(suspects[k / 2], k);
  }
  if (!probes_.empty()) co_await search.port->ask(probes_);
  for (Index k = 0; k < std::ssize(probes_); ++k) {
    const Index j = suspects[k / 2];
    const double step = probes_[k].theta[j] - theta[j];
    const double smooth = 4 * std::abs(search.at_best().gradient[j] * step) +
                          2 * square(search.at_best().column_norms[j] * step);
    if (probes_[k].status != Status::ok) continue;
    jump.include(
        {std::max(change_at(probes_[k]) - smooth, 0.0) / estimate.variance(), kLargestJump, j});
  }
}

}  // namespace pyident
