#include "optimise/scout.hpp"

namespace pyident {
namespace {

// These are round choices.
constexpr double kLooseTolerance = 1e-5;
constexpr Index kScreened = 16;         // if all parameters are drawn
constexpr Index kFirstStepLimit = 500;  // of the integrator, while any candidate keeps within it
// A descent is dropped if so many evaluations gain less than this share of its distance from the
// cost to beat, plus this much in units of s².
constexpr Index kWindow = 10;
constexpr double kSlowest = 0.05;
constexpr double kLeastGain = 0.02;
// Several descents end early once so many have ended alike, and this share of all has been made.
constexpr Index kRepeats = 3;
constexpr Index kShareOfDescents = 8;

// What one candidate's parameters have in common.
struct Manner {
  double decades;   // the sd of the logarithms
  double negative;  // the chance of each sign that is free to be so
  bool by_bounds;
  double pace;  // from 0, for the span of the data, to 1, for their spacing
};

double draw(const Space& space, const Scouting& scouting, Index j, const Manner& manner,
            RandomStream& random) {
  const double lower = space.lower[j];
  const double upper = space.upper[j];
  const double low = space.to_search(j, lower);
  const double high = space.to_search(j, upper);
  const auto is_inside = [&](double value) { return value > lower && value < upper; };
  if (space.scale[j] == Scale::logit) return std::lerp(lower, upper, random.uniform());
  if (!std::isnan(scouting.least[j]) && random.uniform() < 0.6) {
    const double value = std::lerp(scouting.least[j], scouting.greatest[j], random.uniform());
    if (is_inside(value)) return value;
  }
  const bool bounded = std::isfinite(high - low);
  const double given = scouting.given[j];
  const double typical = space.typical[j] * std::pow(scouting.quicker[j], manner.pace);
  for (int attempt = 0; !(bounded && (manner.by_bounds || attempt == 3)); ++attempt) {
    const double centre =
        std::abs(given) > 0 && random.uniform() < 0.5 ? given : (given < 0 ? -typical : typical);
    const double size = centre * std::pow(10, manner.decades * random.normal());
    const double value = random.uniform() < manner.negative ? -size : size;
    if (is_inside(value)) return value;
    if (is_inside(-value) && attempt > 0) return -value;
    if (attempt == 3) return std::isfinite(lower) ? lower + std::abs(size) : upper - std::abs(size);
  }
  return space.to_user(j, std::lerp(low, high, random.uniform()));
}

}  // namespace

Task Scout::explore(EvaluationPort& port, DataSet& data, const Scouting& scouting, Errand errand) {
  const Problem& problem = data.problem();
  prepare(port, problem, data.count);
  if (problem.integrated())
    data.tolerance_factor = std::max(kLooseTolerance / problem.solver.rtol, 1.0);
  RandomStream random(scouting.seed, errand.stream);
  lowest.theta.assign(errand.start.begin(), errand.start.end());
  lowest.cost = kInfinity;
  lowest.status = Status::out_of_evaluations;
  for (Index descent = 0, repeats = 0; descent < scouting.descents && !search.refused; ++descent) {
    if (descent > 0 && search.out_of_time()) break;
    co_await screen(scouting, errand, random);
    if (search.best().status == Status::ok) co_await descend(std::min(errand.to_beat, lowest.cost));
    const Point& end = search.best();
    if (end.status != Status::ok) {
      if (lowest.status != Status::ok && end.status != Status::out_of_evaluations) lowest = end;
      continue;
    }
    const double same = variance(end) + 4 * search.cost_noise();
    repeats = end.cost < lowest.cost - same ? 1 : repeats + (end.cost < lowest.cost + same ? 1 : 0);
    // Of ends that tie, the first stays, so that data sets agree in their labels and signs.
    if (end.cost < lowest.cost - same / 100) lowest = end;
    if (repeats >= kRepeats && kShareOfDescents * (descent + 1) >= scouting.descents) break;
  }
  data.tolerance_factor = 1;
}

void Scout::prepare(EvaluationPort& port, const Problem& problem, Index observations) {
  search.port = &port;
  search.context = {
      &problem.space, {}, problem.noise.form(), observations, problem.rank_tolerance()};
  search.target_offset = kConvergedOffset / 10;
  search.projects = !problem.space.entry.empty();
  search.evaluations = search.failures = 0;
  search.refused = false;
}

// Leaves the best candidate as the search's best point, not yet linearised.
Task Scout::screen(const Scouting& scouting, const Errand& errand, RandomStream& random) {
  const Space& space = search.space();
  const Index most_steps = search.port->data->problem().solver.max_steps;
  const Index drawn = std::ranges::count(errand.redrawn, 1);
  candidates_.resize(search.allow(
      std::max<Index>(kScreened * drawn / std::max<Index>(space.size(), 1), 1), false));
  search.best().status = Status::out_of_evaluations;
  if (candidates_.empty()) co_return;
  const bool keeps_signs = random.uniform() < 0.5 || errand.stream + search.evaluations == 0;
  // The candidates share a manner, or the screening would always favour the most timid one.
  const Manner manner{0.25 + 1.5 * random.uniform(), keeps_signs ? 0 : 0.4, random.uniform() >= 0.5,
                      random.uniform()};
  for (Point& candidate : candidates_) {
    candidate.projects = search.projects;
    candidate.theta.assign(errand.start.begin(), errand.start.end());
    for (Index j = 0; j < space.size(); ++j) {
      if (errand.redrawn[j] != 0) candidate.theta[j] = draw(space, scouting, j, manner, random);
    }
  }
  for (Index steps = kFirstStepLimit;; steps *= 10) {
    search.port->hints = {.max_steps = steps};
    co_await search.port->ask(candidates_);
    for (const Point& candidate : candidates_) search.count(candidate);
    search.best() = *std::ranges::min_element(candidates_, {}, &Point::cost);
    if (search.best().status != Status::too_many_steps || steps >= most_steps) break;
    candidates_.resize(search.allow(std::ssize(candidates_), false));
    if (candidates_.empty()) break;
  }
}

Task Scout::descend(double to_beat) {
  search.best().linearise = true;
  search.port->hints = {.stiff = search.best().stiff};
  search.limit_steps();
  co_await search.evaluate(search.best());
  if (search.best().status != Status::ok) co_return;
  search.examine_best();
  costs_.clear();
  const Index first = search.evaluations;
  search.gives_up = [&] {
    costs_.resize(search.evaluations - first + 1, search.best().cost);
    return is_hopeless(to_beat);
  };
  co_await levenberg_marquardt_.minimise(search, LevenbergMarquardt::Scaling::column_norms);
  search.gives_up = nullptr;
}

double Scout::variance(const Point& point) const {
  const bool plain = search.context.form == CostForm::sum_of_squares;
  return plain ? point.cost / static_cast<double>(search.context.observations) : 1;
}

// At its recent pace, it is far from catching up, or gains next to nothing.
bool Scout::is_hopeless(double to_beat) {
  if (std::ssize(costs_) <= kWindow) return false;
  const double cost = costs_.back();
  const double unit = variance(search.best());
  const double behind = std::isfinite(to_beat) ? std::max(cost - to_beat, 0.0) : 10 * unit;
  return costs_[costs_.size() - 1 - kWindow] - cost < kSlowest * behind + kLeastGain * unit;
}

}  // namespace pyident
