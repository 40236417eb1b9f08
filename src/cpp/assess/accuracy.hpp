// Sets a fit against a tighter integration. The figure is the largest of three changes: of an
// estimate and of the fitted values, in their standard errors, and of the standard errors' sizes.
#pragma once

#include "assess/checks.hpp"
#include "assess/estimate.hpp"

namespace pyident {

class Accuracy {
 public:
  // How far the check departs from the fit's own integration; each costs several times the last.
  // Independent steps are short and follow small states, as Point::independent says.
  enum class Independent : std::uint8_t { nothing, steps, method };

  Task check(Estimate& estimate, Independent independent);

  Finding finding;    // the culprit is an experiment
  double cure = 1;    // after a failure: the factor on the tolerance that would pass, or NaN
  double offset = 0;  // the relative offset of the tighter integration

 private:
  struct Run {
    Point point;
    Prediction prediction;
  };

  static EvaluationPort::Question compute(const Estimate& estimate, Run& run, double factor,
                                          bool independent);
  void measure_spread(Estimate& estimate);
  Finding compare(Estimate& estimate, const Point& a, const Point& b);

  Run tight_;
  Run reference_;
  Stationarity examined_;
  double spread_ = 1;       // s, in whitened residuals
  double cost_spread_ = 1;  // the same, in the root of the cost
  Buffer column_;
  Vector shifts_;
  Vector variances_;
  Vector image_;
};

}  // namespace pyident
