// The simplex and the Hessian of a fit, for a function that can only be called. It gives infinity
// where it is not defined. It is never called outside the bounds.
#pragma once

#include "optimise/simplex.hpp"

namespace pyident {

struct PlainFunction {
  std::function<double(const Vector&)> call;
  Vector x;
  double value = 0;  // at x
  Vector lower;
  Vector upper;
};

struct FunctionMinimum {
  // With the status codes of SciPy's own simplex, where it has them.
  enum class Ending : std::uint8_t { converged, evaluations, iterations, unbounded, stopped = 99 };

  Vector x;  // the best point of all that were tried
  double value = 0;
  Index iterations = 0;  // the moves of that point
  Ending ending = Ending::converged;
};

// `go_on` hears of each iteration. The evaluation at f.x counts as the first.
FunctionMinimum minimise(const PlainFunction& f, const SimplexOptions& options,
                         Index most_evaluations, Index most_iterations,
                         const std::function<bool(const Vector&, double)>& go_on);

// A variable on a bound has a step of 0, and NaN in both matrices.
struct FunctionHessian {
  Matrix matrix;
  Matrix error;
  Vector step;
};

// With no `steps`, they are searched for.
FunctionHessian differentiate(const PlainFunction& f, Vector steps, double tolerance);

}  // namespace pyident
