// What turns residuals into a cost, as plain data. The formulas are in noise/.
#pragma once

#include <cmath>
#include <cstdint>

#include "numerics/lanes.hpp"

namespace pyident {

// Each has a struct of the same name in noise/distributions.hpp.
enum class Distribution : std::uint8_t { normal };

struct OutputNoise {
  Distribution distribution = Distribution::normal;
  bool log = false;  // the distribution is that of log y, and the outputs kernel gives log ŷ
  double power = 0;
  double relative = 0;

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
  bool log = false;  // Gaussian in log θ
};

enum class Loss : std::uint8_t { squares, huber, soft_l1 };

// The cost in each case; see noise/whitening.hpp.
enum class CostForm : std::uint8_t { likelihood, sum_of_squares, concentrated };

struct NoiseModel {
  std::vector<OutputNoise> outputs;
  bool known = false;  // the sds are absolute: given, or estimated as parameters
  // The outputs kernel gives layers for each output: its value; the part of its sd that depends
  // on the parameters, if `model_sd`; and its derivative by each noisy input.
  bool model_sd = false;
  std::vector<NoisyInput> inputs;
  bool diagonal = false;  // ignore the correlation that a shared input causes
  Loss loss = Loss::squares;
  double cutoff = 1;
  std::vector<Prior> priors;

  [[nodiscard]] Index layers() const { return 1 + (model_sd ? 1 : 0) + std::ssize(inputs); }
  [[nodiscard]] bool robust() const { return loss != Loss::squares; }
  [[nodiscard]] CostForm form() const {
    if (known) return CostForm::likelihood;
    const bool plain = !model_sd && priors.empty() && !robust();
    return plain ? CostForm::sum_of_squares : CostForm::concentrated;
  }

  // A rise of the cost as a rise of E, in units of the cost for one variance.
  [[nodiscard]] double rise_of_squares(double rise, double dof) const {
    return form() == CostForm::concentrated ? dof * std::expm1(rise / dof) : rise;
  }
};

}  // namespace pyident
