#include "assess/estimate.hpp"

namespace pyident {

Task Estimate::prepare(Search& finished, const Covariance& of_search) {
  search = &finished;
  covariance = &of_search;
  finished.port->hints = {.stiff = finished.port->hints.stiff};
  point.theta = finished.best().theta;
  point.linearise = true;
  point.prediction = &prediction;
  co_await finished.port->ask(point);
  noise.compute(data(), prediction);

  const Vector& norms = tested_.column_norms = finished.at_best().column_norms;
  tested_.moving = finished.at_best().moving;
  std::erase_if(tested_.moving, [&](Index j) { return room(j) <= 0; });
  // K is triangular, so a parameter close to a bound shortens only the columns from its own on.
  std::ranges::stable_sort(tested_.moving, std::greater(),
                           [&](Index j) { return room(j) * norms[j]; });
  tested_.reduce(finished.best(), finished.context.rank_tolerance);
  resolved = tested_.rank;
  directions.assign(finished.space().size(), tested_.size(), 0);
  for (Index i = 0; i < tested_.size(); ++i) {
    const Index j = tested_.moving[i];
    for (Index k = 0; k < tested_.size(); ++k) directions(j, k) = tested_.inverse(i, k) / norms[j];
  }
}

}  // namespace pyident
