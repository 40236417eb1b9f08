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
// In units of s². A jump of this size moves an interval's end by a few thousandths of its width.
constexpr double kLargestJump = 0.01;
// A share of a parameter's size: well above rounding, and well below the spacing of any data.
constexpr double kBeside = 1e-9;
// The relative offset above which the point is no minimum: LARGEST_OFFSET in fitting/verdict.py.
constexpr double kLargestOffset = 0.01;
// The other starts of one fit may take this many operations, which is some tenths of a second.
constexpr double kThoroughWork = 3e8;

// In evaluations. It is reckoned from the size of the problem, so that no verdict depends on a
// clock.
Index budget_for_other_starts(const Estimate& estimate, bool thorough) {
  const Problem& problem = estimate.problem();
  const Index columns = problem.parameters() + 1;
  const Index least = 2 * columns + 6;
  if (!thorough || problem.system->black_box) return least;
  // Rough costs, from profiles: of a QR factorisation, and of a step for each component.
  const Index steps = estimate.point.steps * std::ssize(estimate.data().experiments);
  const Index work = (estimate.data().cells() + columns) * columns * (columns + 20) +
                     500 * steps * problem.system->states * columns;
  return std::clamp(static_cast<Index>(kThoroughWork) / work, least, 250 * columns);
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
  if (!done) co_await hessian.compute(port, estimate.point.theta, estimate.directions, options);
  if (!options.tight && problem.integrated() && hessian.error > kCoarseTolerance) {
    options.tight = true;
    co_await hessian.compute(port, estimate.point.theta, estimate.directions, options);
  }
  eigenvalues.assign(estimate.resolved, kNaN);
  if (std::isfinite(hessian.error))
    eigenvalues = symmetric_eigenvalues(hessian.matrix, estimate.resolved);
  for (double& value : eigenvalues) value /= 2;
}

// No derivative shows a jump. So the cost is computed just beside the estimate, each way along each
// parameter, and set against what the gradient promises.
Task Assessment::look_for_jumps(const Estimate& estimate) {
  const Search& search = *estimate.search;
  const Space& space = search.space();
  const Vector& theta = estimate.point.theta;
  probes_.resize(2 * theta.size());
  for (Index k = 0; k < std::ssize(probes_); ++k) {
    const Index j = k / 2;
    // A search that ends on a jump is as close to it as its last steps.
    const double error = std::sqrt(estimate.variance()) / search.at_best().column_norms[j];
    const double size = space.magnitude(j, theta[j]);
    const double step =
        std::min(kConvergedOffset * error, 1e3 * kBeside * size) + kBeside * std::abs(theta[j]);
    probes_[k].theta = theta;
    probes_[k].theta[j] =
        std::clamp(theta[j] + (k % 2 == 0 ? step : -step), space.lower[j], space.upper[j]);
  }
  if (!probes_.empty()) co_await search.port->ask(probes_);
  for (Index k = 0; k < std::ssize(probes_); ++k) {
    const Index j = k / 2;
    const double step = probes_[k].theta[j] - theta[j];
    const double change = std::abs(probes_[k].cost - search.best().cost);
    const double smooth = 4 * std::abs(search.at_best().gradient[j] * step) +
                          2 * square(search.at_best().column_norms[j] * step) +
                          4 * search.cost_noise();
    if (probes_[k].status != Status::ok) continue;
    findings.of(Check::jump)
        .include({std::max(change - smooth, 0.0) / estimate.variance(), kLargestJump, j});
  }
}

}  // namespace pyident
