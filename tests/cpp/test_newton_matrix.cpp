#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <random>

#include "integrate/newton_matrix.hpp"

namespace pyident {
namespace {

using Dense = std::vector<Vector>;

bool factorise(NewtonMatrix& matrix, const Dense& jacobian, double gamma) {
  Function rhs{.size = std::ssize(jacobian), .row_start = {0}};
  Vector derivative(jacobian.size());
  for (const Vector& row : jacobian) {
    for (int j = 0; j < rhs.size; ++j) {
      if (row[j] == 0) continue;
      rhs.state.push_back(j);
      derivative.push_back(row[j]);
    }
    rhs.row_start.push_back(static_cast<int>(rhs.state.size()));
  }
  return matrix.factorise(rhs, derivative.data(), gamma);
}

TEST_CASE("the Newton matrix recovers x from (I - γJ)x, for one column and for many") {
  // NOLINTNEXTLINE(bugprone-random-generator-seed): the test must repeat.
  std::mt19937 random(2);
  std::normal_distribution<double> normal;
  for (const Index n : {1, 2, 30, 7}) {
    for (const Index columns : {Index{1}, kColumnGroup, 3 * kColumnGroup}) {
      const double gamma = columns == 1 ? 0.1 : 50;
      Dense jacobian(n, Vector(n));
      for (Index e = 0; e < 3 * n; ++e) jacobian[e / 3][random() % n] = normal(random);
      Vector x(n * columns);
      for (double& entry : x) entry = normal(random);
      Vector b = x;
      for (Index i = 0; i < n * columns; ++i) {
        for (Index j = 0; j < n; ++j) {
          b[i] -= gamma * jacobian[i / columns][j] * x[j * columns + i % columns];
        }
      }
      NewtonMatrix matrix;
      REQUIRE(factorise(matrix, jacobian, gamma));
      Vector found(x.size());
      matrix.solve(b.data(), found.data(), columns);
      for (Index i = 0; i < n * columns; ++i)
        CHECK(found[i] == doctest::Approx(x[i]).epsilon(1e-9));
    }
  }
}

// A large random matrix may be ill conditioned, so the measure is the backward error.
TEST_CASE("the sparse factors leave a residual of the order of round-off") {
  // NOLINTNEXTLINE(bugprone-random-generator-seed): the test must repeat.
  std::mt19937 random(3);
  std::normal_distribution<double> normal;
  constexpr Index kSize = 150;
  for (const double gamma : {0.1, 50.0, 1.0}) {
    Dense jacobian(kSize, Vector(kSize));
    for (Index e = 0; e < 3 * kSize; ++e) jacobian[e / 3][random() % kSize] = normal(random);
    // A diagonal that cannot serve for the pivots.
    for (Index i = 0; i < kSize && gamma == 1; ++i) {
      jacobian[i][i] = 1 - 1e-9;
      jacobian[i][kSize - 1 - i] = 3;
    }
    Vector b(kSize);
    Vector x(kSize);
    for (double& entry : b) entry = normal(random);
    NewtonMatrix matrix;
    REQUIRE(factorise(matrix, jacobian, gamma));
    matrix.solve(b.data(), x.data(), 1);
    const double largest = std::abs(std::ranges::max(x, {}, [](double v) { return std::abs(v); }));
    for (Index i = 0; i < kSize; ++i) {
      double residual = x[i] - b[i];
      for (Index j = 0; j < kSize; ++j) residual -= gamma * jacobian[i][j] * x[j];
      CHECK(std::abs(residual) < 1e-12 * (1 + gamma) * largest);
    }
  }
}

TEST_CASE("the Newton matrix exchanges rows where its diagonal is zero") {
  NewtonMatrix matrix;
  REQUIRE(factorise(matrix, {{1, -2}, {-4, 1}}, 1));
  Vector x(2);
  matrix.solve(Vector{6, 20}.data(), x.data(), 1);
  CHECK(x == Vector{5, 3});
}

TEST_CASE("a singular Newton matrix is reported") {
  NewtonMatrix matrix;
  CHECK_FALSE(factorise(matrix, {{0, -2}, {-2, -3}}, 1));
}

TEST_CASE("an infinite derivative is left out of the Newton matrix") {
  NewtonMatrix matrix;
  REQUIRE(factorise(matrix, {{-kSteepest, 0}, {0, -1}}, 1));
  Vector x(2);
  matrix.solve(Vector{6, 20}.data(), x.data(), 1);
  CHECK(x == Vector{6, 10});
}

}  // namespace
}  // namespace pyident
