#include "assess/accuracy.hpp"

namespace pyident {
namespace {

// A shift of this many standard errors takes 0.1 points off the coverage of a 95% interval.
constexpr double kNoticeable = 0.1;
// Residuals within this many times the default tolerance are the integration's own error, which
// adds up over the steps. The data is then exact, and has no standard errors to measure by.
constexpr double kExactData = 10;

// The length of factor · direction k, and its product with the projection. `image` is left zero.
std::pair<double, double> follow(const Point& point, const Directions& directions, Index k,
                                 Vector& image) {
  const Arrow& factor = point.factor;
  image.resize(factor.rows());
  Index first = factor.rows();
  Index end = 0;
  directions.for_entries(k, [&](Index j, double change) {
    factor.add(j, change, image);
    first = std::min(first, factor.first(j));
    end = std::max(end, factor.end(j));
  });
  const auto own = std::span(image).subspan(first, end - first);
  const std::pair found(std::sqrt(dot(own, own)),
                        dot(own, std::span(point.projection).subspan(first)));
  std::ranges::fill(own, 0);
  return found;
}

}  // namespace

Task Accuracy::check(Estimate& estimate, Independent independent) {
  const Point& own = estimate.point;
  const bool departs = independent != Independent::nothing;
  EvaluationPort& port = *estimate.search->port;
  measure_spread(estimate);
  cure = 1;
  offset = 0;
  if (independent == Independent::steps) port.step_ration = estimate.problem().solver.max_steps;
  co_await compute(estimate, tight_, kTight, departs);
  port.step_ration = 0;
  if (tight_.point.status == Status::ok && !estimate.problem().noise.has_kinks()) {
    const Problem& problem = estimate.problem();
    tight_.point.noise = own.noise * std::min(1.0, kUsualTolerance / problem.solver.rtol);
    examined_.examine(tight_.point, estimate.search->context);
    offset = examined_.offset;
  }
  finding = compare(estimate, own, tight_.point);
  if (!finding.failed() && !std::isnan(finding.figure)) co_return;

  // The reference may be the one that is wrong, so a still tighter one decides.
  co_await compute(estimate, reference_, kTight * kTight, departs);
  if (reference_.point.status != Status::ok) co_await compute(estimate, reference_, kTight, false);
  finding = compare(estimate, own, reference_.point);
  if (std::isnan(finding.figure)) finding = {kInfinity, kNoticeable};
  if (!finding.failed()) co_return;
  for (const double factor : {kTight, kTight * kTight}) {
    co_await compute(estimate, tight_, factor, false);
    cure = factor;
    if (compare(estimate, tight_.point, reference_.point).figure <= kNoticeable / 2) co_return;
  }
  cure = kNaN;
}

EvaluationPort::Question Accuracy::compute(const Estimate& estimate, Run& run, double factor,
                                           bool independent) {
  run.point.theta = estimate.point.theta;
  run.point.linearise = true;
  run.point.for_search = false;
  run.point.tolerance_factor = factor;
  run.point.independent = independent;
  run.point.prediction = &run.prediction;
  return estimate.search->port->ask(run.point);
}

void Accuracy::measure_spread(Estimate& estimate) {
  const Index cells = estimate.prediction.cells;
  column_.resize(cells);
  estimate.noise.whiten(estimate.prediction.at(0, 0), column_.data());
  double signal = std::sqrt(squared_norm(column_.data(), cells));
  // On a log scale a relative error is an absolute one.
  if (estimate.data().has_log)
    signal += std::sqrt(squared_norm(estimate.noise.by_mean.data(), cells));
  const double usual = kUsualTolerance * signal;
  const double sigma = estimate.covariance->sigma;
  const bool exact = !(estimate.point.wrss > square(kExactData * usual) && sigma > 0);
  const CostForm form = estimate.problem().noise.form();
  spread_ =
      exact && form != CostForm::likelihood ? std::fmax(sigma, usual / kConvergedOffset) : sigma;
  cost_spread_ = form == CostForm::sum_of_squares ? spread_ : spread_ / sigma;
}

Finding Accuracy::compare(Estimate& estimate, const Point& a, const Point& b) {
  if (a.status != Status::ok || b.status != Status::ok) return {};
  const Index cells = estimate.prediction.cells;
  const Index rank = estimate.resolved;
  for (Index i = 0; i < cells; ++i) column_[i] = a.prediction->values[i] - b.prediction->values[i];
  estimate.noise.whiten(column_.data(), column_.data());
  Finding worst;
  for (Index position = 0; const Experiment& run : estimate.data().experiments) {
    const Index count = (run.end_block - run.first_block) * kLanes;
    worst.include({squared_norm(column_.data() + run.first_block * kLanes, count), 0, position++});
  }
  // The squared standard errors of the fitted values add up to rank·s².
  const double moved =
      squared_norm(column_.data(), cells) / static_cast<double>(std::max<Index>(rank, 1));
  double figure = moved > 0 ? std::sqrt(moved) / spread_ : 0;

  shifts_.assign(a.theta.size(), 0);
  variances_.assign(a.theta.size(), 0);
  for (Index k = 0; k < rank; ++k) {
    const auto [length_a, step_a] = follow(a, estimate.directions, k, image_);
    const auto [length_b, step_b] = follow(b, estimate.directions, k, image_);
    figure = std::max(figure, std::abs(length_b / length_a - 1));
    estimate.directions.for_entries(k, [&, step = step_a - step_b](Index j, double change) {
      shifts_[j] += change * step;
      variances_[j] += square(change);
    });
  }
  for (Index j = 0; j < std::ssize(shifts_); ++j) {
    figure = std::fmax(figure, std::abs(shifts_[j]) / (std::sqrt(variances_[j]) * cost_spread_));
  }
  return {figure, kNoticeable, worst.culprit};
}

}  // namespace pyident
