// Least-squares problems written by hand, for the optimisers to work on without a compiled model.
#pragma once

#include <doctest/doctest.h>

#include "optimise/search.hpp"

namespace pyident::testing {

// Within a share of the expected value's size.
inline doctest::Approx near(double expected, double share = 1e-12) {
  return doctest::Approx(expected).epsilon(share).scale(1e-300);
}

struct Row {
  double residual;  // observed - model
  Vector jacobian;  // of the model
};
using Residuals = std::function<std::vector<Row>(const Vector& theta)>;

inline Space unbounded(Index size) {
  return {Vector(size, -kInfinity), Vector(size, kInfinity), std::vector(size, Scale::linear),
          Vector(size, 1)};
}

inline void linearise(const Residuals& residuals, Point& point) {
  const std::vector<Row> rows = residuals(point.theta);
  const Index p = std::ssize(point.theta);
  Matrix jacobian;
  jacobian.reshape(std::ssize(rows), p);
  point.projection.clear();
  for (Index i = 0; i < std::ssize(rows); ++i) {
    point.projection.push_back(rows[i].residual);
    for (Index j = 0; j < p; ++j) jacobian(i, j) = rows[i].jacobian[j];
  }
  point.cost = point.wrss = dot(point.projection, point.projection);
  point.status = std::isfinite(point.cost) ? Status::ok : Status::not_finite;
  point.noise = kEpsilon * std::sqrt(point.cost);
  triangularise(jacobian, point.projection);
  point.projection.resize(p);
  point.factor.assign_upper(jacobian);
}

}  // namespace pyident::testing
