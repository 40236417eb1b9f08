// What the optimisers share: the best point so far, the budget, and the rule for accepting a step.
#pragma once

#include "optimise/stationarity.hpp"
#include "optimise/task.hpp"

namespace pyident {

struct Search {
  Channel* channel = nullptr;
  Setting setting;
  double target_offset = 0;

  // Between optimisers, `best` is linearised and `at_best` describes it.
  Point best;
  Stationarity at_best;
  Point trial;
  Stationarity at_trial;

  Index evaluations = 0;
  Index failures = 0;
  Index limit = 0;  // on the evaluations

  void count(const Point& point) {
    ++evaluations;
    if (point.status != Status::ok) ++failures;
  }
  [[nodiscard]] const Space& space() const { return *setting.space; }
  [[nodiscard]] bool exhausted() const { return evaluations >= limit; }
  [[nodiscard]] bool converged() const { return at_best.offset <= kConvergedOffset; }
  [[nodiscard]] bool on_target() const { return at_best.offset <= target_offset; }

  // The numerical error of the cost at the best point.
  [[nodiscard]] double cost_noise() const {
    const bool rescaled = setting.form == CostForm::concentrated;
    const double typical =
        std::sqrt(rescaled ? static_cast<double>(setting.observations) : best.wrss);
    return (4 * typical + at_best.noise) * at_best.noise + 8 * kEpsilon * std::abs(best.cost);
  }

  void examine_trial() { at_trial.examine(trial, setting); }
  // Close to the minimum the cost can no longer tell two points apart, but the gradient can.
  [[nodiscard]] bool trial_is_nearer() const {
    return trial.cost <= best.cost + cost_noise() && at_trial.reach < at_best.reach;
  }
  void accept_trial() {
    std::swap(best, trial);
    std::swap(at_best, at_trial);
  }
};

// Notices a search that creeps along without getting anywhere.
class Stagnation {
 public:
  explicit Stagnation(Index patience) : patience_(patience) {}

  bool after_step(const Search& search) {
    const bool gained = search.best.cost < cost_ - 1e-4 * square(search.at_best.spread);
    if (gained || search.at_best.offset < offset_ / 2) {
      cost_ = search.best.cost;
      offset_ = search.at_best.offset;
      idle_ = 0;
    }
    return ++idle_ > patience_;
  }

 private:
  Index patience_;
  Index idle_ = 0;
  double cost_ = kInfinity;
  double offset_ = kInfinity;
};

}  // namespace pyident
