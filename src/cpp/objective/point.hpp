// A question to the objective, and its answer.
#pragma once

#include <span>

#include "model/status.hpp"
#include "numerics/arrow.hpp"

namespace pyident {

class DataSet;
class Tape;

// The model's values at the cells of a data set, as [layer][column][cell]. Column 0 is the value,
// and the others are derivatives, as Grouping says. NoiseModel says what the layers are.
struct Prediction {
  Index columns = 1;
  Index cells = 0;
  Buffer values;
  Status status = Status::ok;
  Failure failure;
  std::vector<Buffer> samples;  // of each experiment's states, if the point projects

  double* at(Index layer, Index column) {
    return values.data() + (layer * columns + column) * cells;
  }
  [[nodiscard]] const double* at(Index layer, Index column) const {
    return values.data() + (layer * columns + column) * cells;
  }
};

// Second differences magnify the integrator's error, so they ask for this tolerance_factor.
inline constexpr double kTight = 1e-2;

struct Point {
  Vector theta;  // in the user's units
  bool linearise = false;
  double tolerance_factor = 1;  // a factor on the integrator's tolerance
  // For a check: integrate with the other kind of method where that is affordable, with short
  // steps, and with tolerances that follow small states much further down, whatever the user's
  // atol.
  bool independent = false;
  // Otherwise a Laplace term has its exact cost and the expected information, but not its gradient.
  bool for_search = true;
  bool projects = false;             // change θ too, as objective/projection.hpp says
  Prediction* prediction = nullptr;  // where to leave a copy, if wanted
  Tape* tapes = nullptr;             // one for each experiment, for the adjoint method

  Status status = Status::ok;
  bool stiff = false;  // the explicit integrator handed it to an implicit one
  Index steps = 0;     // of its longest integration
  double cost = 0;
  double wrss = 0;
  double robust_scale = 1;
  double noise = 0;   // the size of the numerical error in the residual vector
  double pinned = 0;  // the model's value at the pinned cell

  // With `linearise`: cost(θ + δ) ≈ cost - ‖projection‖² + ‖projection - factor·δ‖². For least
  // squares that is J = Q·factor and projection = Qᵀr. The factor is a triangle once its columns
  // are put in Grouping::order.
  Arrow factor;
  Vector projection;
  Matrix meat;  // Σ (row's share of the gradient)², for the sandwich of a robust loss
};

// What a job has learnt about how to integrate its points.
struct IntegrationHints {
  bool stiff = false;  // skip the explicit integrator
  Index max_steps = std::numeric_limits<Index>::max();
};

struct Request {
  const DataSet* data = nullptr;
  Point* point = nullptr;
  IntegrationHints hints;
  // Above 0: it is not worth more steps than this, nor a second method. See EvaluationPort.
  Index step_ration = 0;
};

// The threads that a lone job may use.
class Team {
 public:
  // `thread` is 0 for the caller, and below size().
  using Body = std::function<void(Index item, Index thread)>;

  virtual ~Team() = default;
  [[nodiscard]] virtual Index size() const = 0;
  // Does each item once, with other threads if that pays. `seconds` is the time for an item: the
  // caller keeps it from one call to the next, and starts it at 0.
  virtual void for_each(Index items, double& seconds, const Body& body) = 0;
};

class Evaluator {
 public:
  Evaluator() = default;
  Evaluator(const Evaluator&) = delete;
  Evaluator& operator=(const Evaluator&) = delete;
  virtual ~Evaluator() = default;

  // The answer to a request never depends on the others.
  virtual void evaluate(std::span<const Request> requests) = 0;
  // How many points cost little more than one.
  [[nodiscard]] virtual Index width() const { return 1; }

  Team* team = nullptr;  // among which it may divide the work of one point
};

}  // namespace pyident
