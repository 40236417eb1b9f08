#include "assess/assessment.hpp"

#include "model/data_set.hpp"

namespace pyident {
namespace {

// From half a standard error, two doublings span about the 95% interval.
constexpr int kMostDoublings = 2;
// For a Hessian no better than this, the usual integration is tried first. It is what a batch asks
// for: VERDICT_TOLERANCE in fitting/verdict.py.
constexpr double kCoarseTolerance = 5e-4;
// An error of this size in the model is never held against an estimate, even with exact data.
// It is the solver's default rtol.
constexpr double kUsualTolerance = 1e-8;

double room(const Search& search, Index j) {
  const double theta = search.best().theta[j];
  return std::min(theta - search.space().lower[j], search.space().upper[j] - theta);
}

}  // namespace

Task Assessment::assess(Search& search, double cost_per_variance, double tolerance) {
  const Stationarity& local = search.at_best();
  const Problem& problem = search.port->data->problem();
  // Half a standard error, or more where the residuals are so small that noise would swamp it.
  const bool exact = problem.system->states == 0;
  const double step = std::max({cost_per_variance > 0 ? 0.5 * std::sqrt(cost_per_variance) : 0,
                                (exact ? 1e8 : 1e4) * local.noise, 1e-100});
  search.port->hints = {.stiff = search.port->hints.stiff};
  offset = local.offset;
  if (problem.integrated()) {
    search.trial().theta = search.best().theta;
    search.trial().linearise = true;
    search.trial().tolerance_factor = kTight;
    co_await search.port->ask(search.trial());
    search.trial().noise =
        search.best().noise * std::min(1.0, kUsualTolerance / problem.solver.rtol);
    if (search.trial().status == Status::ok) {
      search.examine_trial();
      offset = std::max(offset, search.at_trial().offset);
    }
  }
  choose_directions(search);
  const double slack = keep_within_bounds(search, step);
  HessianOptions options{
      .step = step,
      .tolerance = tolerance,
      .doublings = static_cast<int>(std::min<double>(std::log2(slack), kMostDoublings)),
      .judged = resolved,
      .lengths = shortened_,
      .tight = tolerance < kCoarseTolerance};
  co_await hessian.compute(*search.port, search.best().theta, directions, options);
  if (!options.tight && problem.integrated() && hessian.error > kCoarseTolerance) {
    options.tight = true;
    co_await hessian.compute(*search.port, search.best().theta, directions, options);
  }

  eigenvalues.assign(resolved, kNaN);
  if (std::isfinite(hessian.error)) eigenvalues = symmetric_eigenvalues(hessian.matrix, resolved);
  for (double& value : eigenvalues) value /= 2;
}

void Assessment::choose_directions(const Search& search) {
  const Vector& norms = tested_.column_norms = search.at_best().column_norms;
  tested_.moving = search.at_best().moving;
  std::erase_if(tested_.moving, [&](Index j) { return room(search, j) <= 0; });
  // K is triangular, so a parameter close to a bound shortens only the columns from its own on.
  std::ranges::stable_sort(tested_.moving, std::greater(),
                           [&](Index j) { return room(search, j) * norms[j]; });
  tested_.reduce(search.best(), search.context.rank_tolerance);
  resolved = tested_.rank;
  directions.assign(search.space().size(), tested_.size(), 0);
  for (Index i = 0; i < tested_.size(); ++i) {
    const Index j = tested_.moving[i];
    for (Index k = 0; k < tested_.size(); ++k) directions(j, k) = tested_.inverse(i, k) / norms[j];
  }
}

// Shortens the steps that would carry a corner of the stencil past a bound. Returns by how
// much the step could still grow.
double Assessment::keep_within_bounds(const Search& search, double step) {
  double slack = kInfinity;
  shortened_.resize(directions.columns());
  for (Index k = 0; k < directions.columns(); ++k) {
    double allowed = kInfinity;
    for (const Index j : tested_.moving) {
      allowed = std::min(allowed, 0.45 * room(search, j) / (step * std::abs(directions(j, k))));
    }
    shortened_[k] = std::min(allowed, 1.0);
    slack = std::min(slack, std::max(allowed, 1.0));
  }
  return slack;
}

}  // namespace pyident
