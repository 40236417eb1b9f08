#include "assess/accuracy.hpp"

namespace pyident {
namespace {

// A shift of this many standard errors takes 0.1 points off the coverage of a 95% interval.
constexpr double kNoticeable = 0.1;
// Residuals within this many times the default tolerance are the integration's own error, which
// adds up over the steps. The data is then exact, and has no standard errors to measure by.
constexpr double kExactData = 10;

// image = factor · direction
void multiply(const Matrix& factor, std::span<const double> direction, Vector& image) {
  image.assign(factor.rows(), 0);
  for (Index j = 0; j < factor.columns(); ++j) {
    for (Index i = 0; i <= j; ++i) image[i] += factor(i, j) * direction[j];
  }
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

  const Matrix& directions = estimate.directions;
  step_.assign(rank, 0);
  for (Index k = 0; k < rank; ++k) {
    multiply(a.factor, directions.column(k), image_);
    const double length = std::sqrt(dot(image_, image_));
    step_[k] = dot(image_, a.projection);
    multiply(b.factor, directions.column(k), image_);
    step_[k] -= dot(image_, b.projection);
    figure = std::max(figure, std::abs(std::sqrt(dot(image_, image_)) / length - 1));
  }
  for (Index j = 0; j < directions.rows(); ++j) {
    double shift = 0;
    double variance = 0;
    for (Index k = 0; k < rank; ++k) {
      shift += directions(j, k) * step_[k];
      variance += square(directions(j, k));
    }
    figure = std::fmax(figure, std::abs(shift) / (std::sqrt(variance) * cost_spread_));
  }
  return {figure, kNoticeable, worst.culprit};
}

}  // namespace pyident
