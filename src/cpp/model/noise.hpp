// What turns residuals into a cost, as plain data. The formulas are in noise/.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "numerics/lanes.hpp"

namespace pyident {

// Each has a struct of the same name in noise/distributions.hpp.
enum class Distribution : std::uint8_t { normal, laplace, poisson, negative_binomial, binomial };

struct OutputNoise {
  Distribution distribution = Distribution::normal;
  bool log = false;  // the distribution is that of log y, and the outputs kernel gives log ŷ
  double power = 0;
  double relative = 0;
  bool scaled = false;      // the model's part of the sd is a factor on the rest, and is not added
  bool correlated = false;  // in time, within each run
  bool censored = false;    // by Table::limits

  [[nodiscard]] bool counts() const { return distribution >= Distribution::poisson; }
  // Of an observation y whose entry in Table::sd is `stated`, without the part from the model.
  [[nodiscard]] double sd(double stated, double y) const {
    return stated * (power == 0 ? 1 : std::pow(std::abs(y), power)) + relative * std::abs(y);
  }
  // Its derivative, from the sd that it gave. A power and a relative part never come together.
  [[nodiscard]] double dsd_dy(double sd, double y) const {
    return power == 0 ? std::copysign(relative, y) : power * sd / y;
  }
};

// Which observations share one noisy reading of an input, from the fewest to the most.
enum class Scope : std::uint8_t { row, experiment, all };

struct NoisyInput {
  Scope scope = Scope::row;
  Index index = 0;  // a covariate for Scope::row, otherwise a condition
  double relative = 0;

  [[nodiscard]] double sd(double stated, double value) const {
    return stated + relative * std::abs(value);
  }
};

struct Prior {
  Index theta = 0;
  double mean = 0;
  double sd = 1;
  bool log = false;  // it is that of log θ
  Distribution distribution = Distribution::normal;
  bool cauchy = false;  // in place of `distribution`, with `sd` as the half width
  double power = 0;     // the density has the factor θ^power
};

enum class Loss : std::uint8_t { squares, huber, soft_l1 };

// The cost in each case; see noise/whitening.hpp.
enum class CostForm : std::uint8_t { likelihood, sum_of_squares, concentrated };

struct NoiseModel {
  std::vector<OutputNoise> outputs;
  bool known = false;  // the sds are absolute: given, or estimated as parameters
  // The outputs kernel gives layers for each output: its value; the part of its scale that depends
  // on the parameters, if `model_sd`; τ and the nugget, if any output is correlated, which needs
  // `model_sd` too; and its derivative by each noisy input.
  bool model_sd = false;
  std::vector<NoisyInput> inputs;
  bool diagonal = false;  // ignore the correlation that a shared input causes
  Loss loss = Loss::squares;
  double cutoff = 1;
  std::vector<Prior> priors;

  [[nodiscard]] bool correlated() const {
    return std::ranges::any_of(outputs, &OutputNoise::correlated);
  }
  [[nodiscard]] bool censored() const {
    return std::ranges::any_of(outputs, &OutputNoise::censored);
  }
  [[nodiscard]] bool uses(Distribution distribution) const {
    return std::ranges::count(outputs, distribution, &OutputNoise::distribution) > 0;
  }
  // Whether the cost needs noise/terms.hpp, or is a sum of squares with fixed weights.
  [[nodiscard]] bool by_terms() const {
    return model_sd || std::ranges::any_of(outputs, [](const OutputNoise& own) {
             return own.censored || own.distribution != Distribution::normal;
           });
  }
  [[nodiscard]] bool has_kinks() const {
    return uses(Distribution::laplace) ||
           std::ranges::count(priors, Distribution::laplace, &Prior::distribution) > 0;
  }
  [[nodiscard]] bool takes_observed_information() const {
    return !has_kinks() && (censored() || correlated() || uses(Distribution::negative_binomial));
  }
  [[nodiscard]] Index layers() const {
    return 1 + (model_sd ? (correlated() ? 3 : 1) : 0) + std::ssize(inputs);
  }
  [[nodiscard]] bool robust() const { return loss != Loss::squares; }
  [[nodiscard]] CostForm form() const {
    if (known) return CostForm::likelihood;
    const bool plain = !model_sd && priors.empty() && !robust();
    return plain ? CostForm::sum_of_squares : CostForm::concentrated;
  }
  // Whether one cell's share of the gradient depends on other cells.
  [[nodiscard]] bool ties_cells() const {
    return correlated() || !inputs.empty() || (model_sd && form() == CostForm::concentrated);
  }

  // A rise of the cost as a rise of E, in units of the cost for one variance.
  [[nodiscard]] double rise_of_squares(double rise, double dof) const {
    return form() == CostForm::concentrated ? dof * std::expm1(rise / dof) : rise;
  }
};

}  // namespace pyident
