#include "assess/estimate.hpp"

#include <tuple>

namespace pyident {
namespace {

// Within this share of itself from a bound, a parameter's steps would be lost in its rounding.
constexpr double kLeastRoom = 1e-10;

}  // namespace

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
  for (Index j = 0; j < std::ssize(norms); ++j) norms[j] = from.factor.norm(j);
  tested_.moving = finished.at_best().moving;
  std::erase_if(tested_.moving,
                [&](Index j) { return room(j) <= kLeastRoom * std::abs(from.theta[j]); });
  // K is triangular, so a parameter close to a bound shortens only the columns from its own on.
  std::ranges::stable_sort(tested_.moving, {}, [&](Index j) {
    return std::tuple(from.factor.block(j) == kBorder, from.factor.block(j), -room(j) * norms[j]);
  });
  tested_.reduce(from, finished.context.rank_tolerance);
  resolved = tested_.rank;
  static_cast<Arrow&>(directions) = tested_.inverse;
  directions.parameter = tested_.moving;
  for (Index k = 0; k < directions.columns(); ++k) {
    for (Index i = directions.first(k); i < directions.end(k); ++i) {
      directions(i, k) /= norms[tested_.moving[i]];
    }
  }
  directions.choose_colours();
}

double Estimate::keep_within_bounds(double step, Vector& lengths) const {
  double slack = kInfinity;
  lengths.resize(directions.columns());
  for (Index k = 0; k < directions.columns(); ++k) {
    double allowed = kInfinity;
    directions.for_entries(k, [&](Index j, double change) {
      if (change != 0) allowed = std::min(allowed, 0.45 * room(j) / (step * std::abs(change)));
    });
    lengths[k] = std::min(allowed, 1.0);
    slack = std::min(slack, std::max(allowed, 1.0));
  }
  return slack;
}

}  // namespace pyident
