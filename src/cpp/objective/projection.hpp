// Variable projection (Golub and Pereyra 1973): moves the linear parameters and the noise levels of
// a point to their best values, given the others. No state depends on them, so nothing is
// integrated again. A search then sees a cost in which they are never wrong.
#pragma once

#include <functional>

#include "model/data_set.hpp"
#include "optimise/reduced_jacobian.hpp"

namespace pyident {

class Projection {
 public:
  // `point` has been evaluated. `linearise` does that anew, for a point that differs from it only
  // in those parameters.
  void solve(const DataSet& data, Point& point, const std::function<void(Point&)>& linearise);

 private:
  double gauss_newton(const Space& space, Point& point);
  void solve_for_free(Point& point);

  Point trial_;
  Vector step_;
  ReducedJacobian free_;
  Vector rest_;
  Vector solution_;
};

}  // namespace pyident
