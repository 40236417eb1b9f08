#include "optimise/fitter.hpp"

namespace pyident {
namespace {

// The offsets to aim for: what the model can resolve.
constexpr double kAlgebraicOffset = 1e-8;
constexpr double kIntegratedOffset = 1e-5;

// Evaluations allowed for each parameter.
constexpr Index kLevenbergMarquardtBudget = 400;
constexpr Index kBfgsBudget = 1000;
constexpr Index kSimplexBudget = 5000;
constexpr Index kRescueBudget = 300;
// With more parameters a simplex rarely gets further than Levenberg-Marquardt did.
constexpr Index kLargestRescue = 8;

using Metric = LevenbergMarquardt::Metric;

}  // namespace

Task Fitter::fit(Channel& channel, std::span<const double> start,
                 std::span<const std::uint8_t> held, const FitOptions& options) {
  const Problem& problem = channel.data->problem();
  search.channel = &channel;
  search.setting = {&problem.space, held, problem.noise.form(), channel.data->count,
                    problem.rank_tolerance()};
  search.target_offset = problem.system->states > 0 ? kIntegratedOffset : kAlgebraicOffset;
  search.evaluations = search.failures = 0;
  search.best.theta.assign(start.begin(), start.end());
  search.best.linearise = true;

  channel.stiff = false;
  co_await channel.ask(search.best);
  search.count(search.best);
  channel.stiff = search.best.stiff;
  status = search.best.status;
  if (status != Status::ok) co_return;
  search.at_best.examine(search.best, search.setting);

  const Index limit = options.max_evaluations;
  for (const Method method : options.methods) {
    if (method == Method::automatic) {
      co_await fit_automatically(limit);
    } else if (method == Method::lm) {
      allow(kLevenbergMarquardtBudget, limit);
      co_await levenberg_marquardt_.minimise(search, Metric::effect);
    } else if (method == Method::bfgs) {
      allow(kBfgsBudget, limit);
      co_await bfgs_.minimise(search);
    } else {
      allow(kSimplexBudget, limit);
      co_await simplex_.minimise(search, method == Method::simplex);
    }
  }
  if (search.converged()) {
    status = Status::ok;
  } else if (options.methods.empty()) {
    status = Status::not_searched;
  } else {
    status = search.exhausted() ? Status::out_of_evaluations : Status::stalled;
  }
}

// Levenberg-Marquardt; again from the start with cautious steps, if that ends short of a regular
// minimum; and a simplex, if it still has not converged.
Task Fitter::fit_automatically(Index limit) {
  start_ = search.best;
  allow(kLevenbergMarquardtBudget, limit);
  co_await levenberg_marquardt_.minimise(search, Metric::effect);
  const auto& roles = search.at_best.roles;
  const bool on_plateau =
      !search.at_best.full_rank() || std::ranges::find(roles, Role::no_effect) != roles.end();
  if (search.converged() && !on_plateau) co_return;

  // The first result stays unless the second is clearly better.
  const double to_beat = search.best.cost - (search.converged() ? search.cost_noise() : 0);
  std::swap(search.best, start_);
  search.at_best.examine(search.best, search.setting);
  allow(kLevenbergMarquardtBudget, limit);
  co_await levenberg_marquardt_.minimise(search, Metric::relative);
  if (search.best.cost >= to_beat) {
    std::swap(search.best, start_);
    search.at_best.examine(search.best, search.setting);
  }
  if (search.converged() || search.space().size() > kLargestRescue) co_return;

  allow(kRescueBudget, limit);
  co_await simplex_.minimise(search, true);
  allow(kLevenbergMarquardtBudget, limit);
  co_await levenberg_marquardt_.minimise(search, Metric::effect);
}

void Fitter::allow(Index per_parameter, Index limit) {
  search.limit =
      limit > 0 ? limit : search.evaluations + per_parameter * (search.space().size() + 1);
}

}  // namespace pyident
