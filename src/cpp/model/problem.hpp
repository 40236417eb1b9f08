// Everything that defines an objective. It is read-only, and shared by all threads. The spans
// look into arrays that Python owns.
#pragma once

#include <memory>

#include "model/space.hpp"
#include "model/system.hpp"

namespace pyident {

// Rows are grouped by experiment and sorted by time; experiments are grouped into data sets.
struct Table {
  Index rows = 0;
  Index outputs = 0;
  Index covariate_count = 0;
  Index condition_count = 0;
  std::span<const double> time;
  std::span<const double> covariates;  // [covariate][row]
  std::span<const double> observed;    // [output][row], NaN where nothing was measured
  std::span<const double> sd;          // [output][row], the part that is known in advance

  std::span<const std::int64_t> first_experiment;  // of each data set, and one past the last
  std::span<const std::int64_t> first_row;         // of each experiment, and one past the last
  std::span<const double> conditions;              // [experiment][condition]
  std::span<const std::uint8_t> from_steady_state;

  // At its time an action sets slot `target`, or adds to state -1 - target.
  std::span<const std::int64_t> action_range;  // [experiment][first, one past the last]
  std::span<const double> action_time;
  std::span<const std::int64_t> action_target;
  std::span<const double> action_value;

  // A cell that is no observation but can be pinned to a value, to profile a derived quantity.
  Index pin_row = -1;
  Index pin_output = -1;
};

// Which observations share one noisy reading of an input.
enum class Scope : std::uint8_t { row, experiment, all };

struct NoisyInput {
  Scope scope = Scope::row;
  Index index = 0;  // a covariate for Scope::row, otherwise a condition
  std::span<const double> sd;
  double relative = 0;
};

struct Prior {
  Index theta = 0;
  double mean = 0;
  double sd = 1;
  bool log = false;  // Gaussian in log θ
};

enum class Loss : std::uint8_t { squares, huber, soft_l1 };

// The cost in each case; see objective/whitening.hpp.
enum class CostForm : std::uint8_t { likelihood, sum_of_squares, concentrated };

struct NoiseModel {
  // For each output: the sd of an observation y is Table::sd · |y|^power + relative · |y|.
  Vector power;
  Vector relative;
  std::vector<bool> log;
  bool known = false;
  // The outputs kernel gives layers for each output: its value; the part of its sd that depends
  // on the parameters, if `model_sd`; and its derivative by each noisy input.
  bool model_sd = false;
  std::vector<NoisyInput> inputs;
  bool diagonal = false;  // ignore the correlation that a shared input causes
  Loss loss = Loss::squares;
  double cutoff = 1;
  double consistency = 1;  // makes the robust scale the sd of Gaussian noise
  std::vector<Prior> priors;

  [[nodiscard]] Index layers() const { return 1 + (model_sd ? 1 : 0) + std::ssize(inputs); }
  [[nodiscard]] CostForm form() const {
    if (known) return CostForm::likelihood;
    const bool plain = !model_sd && priors.empty() && loss == Loss::squares;
    return plain ? CostForm::sum_of_squares : CostForm::concentrated;
  }
};

struct Problem {
  std::shared_ptr<const System> system;
  SolverOptions solver;
  Table table;
  NoiseModel noise;
  Vector slots;                   // with the fixed parameters and the constants filled in
  std::vector<Binding> bindings;  // one for all experiments, or one each
  Space space;

  [[nodiscard]] Index parameters() const { return space.size(); }
  [[nodiscard]] const Binding& binding(Index experiment) const {
    return bindings[bindings.size() == 1 ? 0 : experiment];
  }
  [[nodiscard]] bool integrated() const { return system->states > 0 && !system->black_box; }

  // The smallest singular value of the unit-length Jacobian columns that can be told from zero.
  [[nodiscard]] double rank_tolerance() const {
    return system->states > 0 ? std::max(std::min(100 * solver.rtol, 1e-4), 1e-10) : 1e-11;
  }
};

}  // namespace pyident
