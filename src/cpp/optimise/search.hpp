// What the optimisers share: the best point so far, the budget, and the rule for accepting a step.
//
// The figures beside the rules and constants of this folder come from changing one at a time, on
// starts that were multiplied by random factors. "NIST" is its 27 problems, from 500 to 1,000
// starts within a factor of 2 (108 for BFGS and the simplex). A "tiny" start has one value at or
// next to zero. "ODE" is the kinetics problems, from 40 to 260 starts. A rule is taken out on
// problems in random units too. Boehm and the like are PEtab problems, from starts that fill their
// bounds.
#pragma once

#include <array>

#include "optimise/stationarity.hpp"
#include "optimise/task.hpp"

namespace pyident {

class Search {
 public:
  EvaluationPort* port = nullptr;
  FitContext context;
  double target_offset = 0;
  // Far from the minimum, integration may be this many times looser than the solver's tolerance.
  double loosest = 1;

  Index evaluations = 0;
  Index failures = 0;
  // A method ends after the step in which the evaluations reach its budget.
  Index budget = std::numeric_limits<Index>::max();
  // The limit is never exceeded, and nothing looks at it until it has refused an evaluation.
  Index limit = std::numeric_limits<Index>::max();
  bool refused = false;
  // If given, these can end a method as the budget does.
  std::function<bool()> gives_up;
  std::function<bool()> is_late;
  bool projects = false;     // see objective/projection.hpp
  Index spare_steps = 2000;  // see limit_steps
  Index step_growth = 10;

  // How many of `wanted` evaluations may be made. Unless they are `conclusive` (linearised, at the
  // full accuracy), one is kept back for the point at which the search will end.
  Index allow(Index wanted, bool conclusive) {
    const Index allowed = std::clamp<Index>(limit - evaluations - (conclusive ? 0 : 1), 0, wanted);
    refused |= allowed < wanted;
    return allowed;
  }
  void count(const Point& point) {
    ++evaluations;
    if (point.status != Status::ok) ++failures;
  }
  // `co_await search.evaluate(point)` asks for it, and counts it. A refused point has failed.
  auto evaluate(Point& point) {
    struct Counted : EvaluationPort::Question {
      Search* search;  // none, if refused
      [[nodiscard]] bool await_ready() const { return search == nullptr; }
      void await_resume() const {
        if (search == nullptr) return;
        port->points[0].projects = false;
        search->count(port->points[0]);
      }
    };
    if (allow(1, point.linearise && point.tolerance_factor == 1) == 1) {
      point.projects = projects;
      return Counted{port->ask(point), this};
    }
    point.status = Status::out_of_evaluations;
    point.cost = kInfinity;
    return Counted{};
  }
  [[nodiscard]] const Space& space() const { return *context.space; }
  [[nodiscard]] bool exhausted() const {
    return refused || evaluations >= budget || (gives_up && gives_up()) || out_of_time();
  }
  [[nodiscard]] bool out_of_time() const { return is_late && is_late(); }
  [[nodiscard]] bool solves_for(Index j) const {
    return projects && space().entry[j] != Entry::nonlinear;
  }
  [[nodiscard]] bool converged() const { return at_best().offset <= kConvergedOffset; }
  [[nodiscard]] bool on_target() const { return at_best().offset <= target_offset; }

  // The numerical error of the cost at the best point.
  [[nodiscard]] double cost_noise() const {
    const bool rescaled = context.form == CostForm::concentrated;
    const double typical =
        std::sqrt(rescaled ? static_cast<double>(context.observations) : best().wrss);
    return (4 * typical + at_best().noise) * at_best().noise + 8 * kEpsilon * std::abs(best().cost);
  }

  void examine_best() { at_best().examine(best(), context); }
  void examine_trial() { at_trial().examine(trial(), context); }
  // Of the cost, at the trial point. Close to the minimum the cost can no longer tell two
  // points apart; the gradients at both ends can, and are exact for a quadratic. ODE: by the costs
  // alone, it takes 16% more evaluations.
  [[nodiscard]] double actual_reduction() const {
    const double by_costs = best().cost - trial().cost;
    if (std::abs(by_costs) > 4 * cost_noise()) return by_costs;
    double by_gradients = 0;
    for (Index j = 0; j < std::ssize(best().theta); ++j) {
      by_gradients -=
          (at_best().gradient[j] + at_trial().gradient[j]) * (trial().theta[j] - best().theta[j]);
    }
    return std::abs(by_gradients - by_costs) < 4 * cost_noise() ? by_gradients : by_costs;
  }
  // Beside an amplitude near zero, a rate has next to no effect, and a step scaled by its column
  // would let it leap anywhere. This is the norm to assume for such a column, and 0 for any other.
  [[nodiscard]] double least_column_norm(Index j) const {
    const Stationarity& local = at_best();
    const double size = space().magnitude(j, best().theta[j]);
    const bool negligible = space().scale[j] == Scale::linear &&
                            local.column_norms[j] * size < kNegligibleColumn * local.projected_norm;
    return negligible ? local.projected_norm / size : 0;
  }
  void accept_trial() {
    best_ = 1 - best_;
    limit_steps();
  }
  // A trial that needs far more steps than the best point has run into a singularity or the like.
  // It is cheaper to reject it than to spend the solver's whole budget on each such point. ODE:
  // without this, poor starts take half as long again.
  void limit_steps() { port->hints.max_steps = spare_steps + step_growth * best().steps; }

  // Between optimisers, best() is linearised and at_best() describes it.
  Point& best() { return points_[best_]; }
  Point& trial() { return points_[1 - best_]; }
  Stationarity& at_best() { return examined_[best_]; }
  Stationarity& at_trial() { return examined_[1 - best_]; }
  [[nodiscard]] const Point& best() const { return points_[best_]; }
  [[nodiscard]] const Point& trial() const { return points_[1 - best_]; }
  [[nodiscard]] const Stationarity& at_best() const { return examined_[best_]; }
  [[nodiscard]] const Stationarity& at_trial() const { return examined_[1 - best_]; }

 private:
  // Of the residuals. NIST, from tiny starts: with 0, Levenberg-Marquardt takes twice the
  // evaluations, and BFGS reaches a quarter fewer minima.
  static constexpr double kNegligibleColumn = 1e-4;

  std::array<Point, 2> points_;
  std::array<Stationarity, 2> examined_;
  int best_ = 0;
};

// Notices a search that creeps along without getting anywhere.
class Stagnation {
 public:
  explicit Stagnation(Index patience) : patience_(patience) {}

  bool after_step(const Search& search) {
    if (search.best().cost < cost_ - 1e-4 * square(search.at_best().residual_sd)) {
      cost_ = search.best().cost;
      idle_ = 0;
    }
    return ++idle_ > patience_;
  }

 private:
  Index patience_;
  Index idle_ = 0;
  double cost_ = kInfinity;
};

}  // namespace pyident
