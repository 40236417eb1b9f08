#include "assess/estimate.hpp"

namespace pyident {

Task Estimate::prepare(Search& finished, const Covariance& of_search) {
  search = &finished;
  covariance = &of_search;
  finished.port->hints = {.stiff = finished.port->hints.stiff};
  point.theta = finished.best().theta;
  point.linearise = true;
  point.for_search = false;
  point.prediction = &prediction;
  co_await finished.port->ask(point);
  noise.compute(data(), prediction);
  // It can fail only where the search was cut short on a loosely integrated point.
  if (point.status != Status::ok) point.factor = finished.best().factor;
  point.projection.resize(point.theta.size());
  choose_directions(point);
}

void Estimate::choose_directions(const Point& from) {
  const Search& finished = *search;
  Vector& norms = tested_.column_norms;
  norms.resize(from.theta.size());
  for (Index j = 0; j < std::ssize(norms); ++j)
    norms[j] = std::sqrt(dot(from.factor.column(j), from.factor.column(j)));
  tested_.moving = finished.at_best().moving;
  std::erase_if(tested_.moving, [&](Index j) { return room(j) <= 0; });
  // K is triangular, so a parameter close to a bound shortens only the columns from its own on.
  std::ranges::stable_sort(tested_.moving, std::greater(),
                           [&](Index j) { return room(j) * norms[j]; });
  tested_.reduce(from, finished.context.rank_tolerance);
  resolved = tested_.rank;
  directions.assign(finished.space().size(), tested_.size(), 0);
  for (Index i = 0; i < tested_.size(); ++i) {
    const Index j = tested_.moving[i];
    for (Index k = 0; k < tested_.size(); ++k) directions(j, k) = tested_.inverse(i, k) / norms[j];
  }
}

double Estimate::keep_within_bounds(double step, Vector& lengths) const {
  double slack = kInfinity;
  lengths.resize(directions.columns());
  for (Index k = 0; k < directions.columns(); ++k) {
    double allowed = kInfinity;
    for (Index j = 0; j < directions.rows(); ++j) {
      if (directions(j, k) == 0) continue;
      allowed = std::min(allowed, 0.45 * room(j) / (step * std::abs(directions(j, k))));
    }
    lengths[k] = std::min(allowed, 1.0);
    slack = std::min(slack, std::max(allowed, 1.0));
  }
  return slack;
}

}  // namespace pyident
