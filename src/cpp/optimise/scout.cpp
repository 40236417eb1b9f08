#include "optimise/scout.hpp"

#include "optimise/scatter.hpp"

namespace pyident {
namespace {

// The values are round choices. The figures are for taking a rule out: see search.hpp. "Hard
// curves" are twenty sums of peaks, waves or exponentials and rational functions, with no or poor
// starts.
//
// At 1e-8, Boehm and Crauste take half as long again to their optima.
constexpr double kLooseTolerance = 1e-5;
// If all parameters are drawn. With 1, Boehm and Crauste take nearly twice as long.
constexpr Index kScreened = 16;
// Of the integrator, while any candidate keeps within it. Without it, predator and prey take over
// ten times as long.
constexpr Index kFirstStepLimit = 500;
// A trial point may take so many steps, plus this multiple of the best point's. The other lanes
// wait for it: with the limit of a local fit, predator and prey take half as long again.
constexpr Index kSpareSteps = 100;
constexpr Index kStepGrowth = 3;
// A descent is dropped if a window of evaluations gains less than this share of its distance from
// the cost to beat, plus this much in units of s². With no cost to beat, hard curves take up to a
// fifth more evaluations. The window has one for each searched parameter, within these limits. With
// the longest for all, they take a fifth more too.
constexpr Index kShortestWindow = 5;
constexpr Index kLongestWindow = 10;
constexpr double kSlowest = 0.05;
constexpr double kLeastGain = 0.02;
// Several descents end early once so many have ended alike, and this share of all has been made.
// Without the end, a batch takes seven times the evaluations. Without the share, it misses the best
// minimum of two overlapping peaks over twice as often.
constexpr Index kRepeats = 3;
constexpr Index kShareOfDescents = 8;

// What one candidate's parameters have in common.
struct Manner {
  Scatter scatter;
  // From 0, for the span of the data, to 1, for their spacing. With 0, ENSO takes five times the
  // evaluations to its minimum, and predator and prey ten times.
  double pace;
};

double draw(const Space& space, const Scouting& scouting, Index j, const Manner& manner,
            RandomStream& random) {
  // Hard curves: without this a hit takes 41% more evaluations, and without the given start 24%.
  if (!std::isnan(scouting.least[j]) && random.uniform() < 0.6) {
    const double value = std::lerp(scouting.least[j], scouting.greatest[j], random.uniform());
    if (value > space.lower[j] && value < space.upper[j]) return value;
  }
  const double given = scouting.given[j];
  if (std::abs(given) > 0 && random.uniform() < 0.5)
    return manner.scatter.draw(space, j, given, random);
  const double typical = space.typical[j] * std::pow(scouting.quicker[j], manner.pace);
  return manner.scatter.draw(space, j, given < 0 || space.upper[j] <= 0 ? -typical : typical,
                             random);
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
  // NIST and ODE: without this, a hit takes twice the evaluations.
  search.projects = !problem.space.entry.empty();
  search.evaluations = search.failures = 0;
  search.refused = false;
  search.spare_steps = kSpareSteps;
  search.step_growth = kStepGrowth;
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
  // No descent takes a denominator through zero, so some must begin with other signs. NIST, with
  // random signs in the units: it takes 2.7 times the evaluations without them.
  const bool keeps_signs = random.uniform() < 0.5 || errand.stream + search.evaluations == 0;
  // Crauste takes twice the evaluations if all fill their bounds, and 40% more with a manner each.
  // With one width for all searches, it takes a quarter more.
  const double decades = 0.25 + 1.5 * random.uniform();
  const Manner manner{{decades, keeps_signs ? 0 : 0.4, random.uniform() >= 0.5}, random.uniform()};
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
  search.port->hints = {search.best().stiff, 10 * (kFirstStepLimit + search.best().steps)};
  co_await search.evaluate(search.best());
  if (search.best().status != Status::ok) co_return;
  search.limit_steps();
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
  const Space& space = search.space();
  const Index solved = std::ssize(space.entry) - std::ranges::count(space.entry, Entry::nonlinear);
  const Index window = std::clamp(space.size() - solved, kShortestWindow, kLongestWindow);
  if (std::ssize(costs_) <= window) return false;
  const double cost = costs_.back();
  const double unit = variance(search.best());
  const double behind = std::isfinite(to_beat) ? std::max(cost - to_beat, 0.0) : 10 * unit;
  return costs_[costs_.size() - 1 - window] - cost < kSlowest * behind + kLeastGain * unit;
}

}  // namespace pyident
