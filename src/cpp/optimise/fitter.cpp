#include "optimise/fitter.hpp"

namespace pyident {
namespace {

// The offsets to aim for. NIST: 1e-5 saves only 3% of the evaluations. ODE: 1e-8 takes 23% more.
constexpr double kAlgebraicOffset = 1e-8;
constexpr double kIntegratedOffset = 1e-5;

// The opening steps of Levenberg-Marquardt are integrated no looser than this, and are this few.
// Without them, a batch of W1 in benchmarks/ takes a third longer. ODE: they add 2% to the number
// of evaluations; 1e-2 would add 9%, and only 5 steps 12%.
constexpr double kLoosestTolerance = 1e-4;
constexpr Index kLooseEvaluations = 20;

// Evaluations allowed for each parameter. NIST: with a quarter of each, 1%, 4% and 6% fewer of the
// starts converge; with four times as many, at most 2% more.
constexpr Index kLevenbergMarquardtBudget = 400;
constexpr Index kBfgsBudget = 1000;
constexpr Index kSimplexBudget = 5000;
constexpr Index kSimplexRestarts = 30;

constexpr Index kNoLimit = std::numeric_limits<Index>::max();

}  // namespace

Task Fitter::fit(EvaluationPort& port, std::span<const double> start,
                 std::span<const std::uint8_t> held, const FitOptions& options) {
  const Problem& problem = port.data->problem();
  search.port = &port;
  search.context = {&problem.space, held, problem.noise.form(), port.data->count,
                    problem.rank_tolerance()};
  search.target_offset = problem.system->states > 0 ? kIntegratedOffset : kAlgebraicOffset;
  search.target_offset = std::max(search.target_offset, options.target_offset);
  search.evaluations = search.failures = 0;
  search.loosest =
      problem.integrated() ? std::max(kLoosestTolerance / problem.solver.rtol, 1.0) : 1;
  search.best().linearise = true;
  start_.assign(start.begin(), start.end());
  search.limit = options.max_evaluations > 0 ? options.max_evaluations : kNoLimit;
  search.budget = kNoLimit;
  search.refused = false;
  port.hints = {};

  const bool opens_with_lm = !options.methods.empty() && options.methods[0] <= Method::lm;
  search.best().theta = start_;
  if (opens_with_lm && std::ranges::count(held, 1) == 0) {
    search.evaluations =
        head_start_.run(*port.data, search.target_offset, search.limit - 1, search.best().theta);
  }
  // Beside an integration, solving for linear parameters and sds costs little. For an algebraic
  // model it would triple the time of an evaluation, so there it waits for a second search. So it
  // does for sds alone: of 200 random starts on Boehm, 19 would reach the optimum, and not 26.
  const auto is_linear = [](Entry entry) {
    return entry != Entry::nonlinear && entry != Entry::sd;
  };
  may_project_ = opens_with_lm && !problem.space.entry.empty() &&
                 std::ranges::count(held, 1) == 0 && problem.table.pin_row < 0;
  search.projects = may_project_ && problem.system->states > 0 &&
                    std::ranges::any_of(problem.space.entry, is_linear);
  bool ready = false;
  if (opens_with_lm && search.loosest > 1) {
    co_await begin(search.loosest);
    if (search.best().status == Status::ok) {
      search.budget = search.evaluations + kLooseEvaluations;
      co_await levenberg_marquardt_.minimise(search, Scaling::column_norms);
      ready = search.best().tolerance_factor == 1;
    }
  }
  if (!ready && search.allow(1, true) == 1) co_await begin(1);
  if (search.best().status != Status::ok && search.best().theta != start_ &&
      search.allow(1, true) == 1) {
    search.best().theta = start_;
    co_await begin(1);
  }
  status = search.best().status;
  if (status != Status::ok) co_return;

  for (const Method method : options.methods) {
    if (search.refused || (search.on_target() && search.at_best().is_regular())) break;
    if (method == Method::automatic) {
      co_await fit_automatically();
    } else {
      co_await run(method);
    }
  }
  // A search that was cut short may not have tried all that it would on a doubtful point.
  const bool beyond_doubt = search.at_best().is_regular() && search.best().tolerance_factor == 1;
  if (search.converged() && (!search.refused || beyond_doubt)) {
    status = Status::ok;
  } else if (options.methods.empty()) {
    status = Status::not_searched;
  } else {
    status = search.exhausted() ? Status::out_of_evaluations : Status::stalled;
  }
}

// Evaluates the best point afresh.
Task Fitter::begin(double tolerance_factor) {
  IntegrationHints& hints = search.port->hints;
  hints = {.stiff = hints.stiff};
  search.best().tolerance_factor = tolerance_factor;
  co_await search.evaluate(search.best());
  if (search.best().status != Status::ok) co_return;
  hints.stiff = search.best().stiff;
  search.limit_steps();
  search.examine_best();
}

Task Fitter::run(Method method, Scaling scaling) {
  search.trial().tolerance_factor = 1;
  const Index budget = method == Method::lm
                           ? kLevenbergMarquardtBudget
                           : (method == Method::bfgs ? kBfgsBudget : kSimplexBudget);
  search.budget = search.evaluations + budget * (search.space().size() + 1);
  if (method == Method::lm) return levenberg_marquardt_.minimise(search, scaling);
  search.projects = false;
  if (method == Method::bfgs) return bfgs_.minimise(search);
  return simplex_.minimise(
      search, {.line_search = method == Method::simplex, .most_restarts = kSimplexRestarts});
}

// Levenberg-Marquardt; and if that ends short of a regular minimum, again from the start, with
// cautious steps. NIST and ODE: without the second search, 2% to 4% fewer minima are reached.
Task Fitter::fit_automatically() {
  co_await run(Method::lm);
  if (search.converged() && search.at_best().is_regular()) co_return;
  if (search.allow(1, true) == 0) co_return;

  // The first result stays unless the second is clearly better.
  const double to_beat = search.best().cost - (search.converged() ? search.cost_noise() : 0);
  first_result_ = search.best();
  search.best().theta = start_;
  search.projects = may_project_;  // NIST: without this, it takes 3% to 40% more evaluations.
  co_await begin(1);
  if (search.best().status == Status::ok) co_await run(Method::lm, Scaling::relative);
  if (search.best().cost >= to_beat) {
    search.best() = first_result_;
    search.limit_steps();
    search.examine_best();
  }
}

}  // namespace pyident
