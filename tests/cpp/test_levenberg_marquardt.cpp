#include "least_squares.hpp"
#include "optimise/levenberg_marquardt.hpp"

namespace pyident::testing {
namespace {

using Scaling = LevenbergMarquardt::Scaling;

Search minimised(const Residuals& residuals, const Vector& start, const Space& space,
                 Scaling scaling = Scaling::column_norms, Index limit = 500) {
  EvaluationPort port;
  Search search;
  search.port = &port;
  search.context = {&space, {}, CostForm::likelihood, std::ssize(residuals(start)), 1e-11};
  search.target_offset = 1e-12;
  search.budget = limit;
  search.best().theta = start;
  linearise(residuals, search.best());
  search.at_best().examine(search.best(), search.context);
  LevenbergMarquardt method;
  port.serve(method.minimise(search, scaling), [&](Point& point) {
    for (Index j = 0; j < space.size(); ++j) {
      REQUIRE(point.theta[j] == std::clamp(point.theta[j], space.lower[j], space.upper[j]));
    }
    linearise(residuals, point);
    return true;
  });
  search.port = nullptr;
  return search;
}

std::vector<Row> rosenbrock(const Vector& x) {
  return {{10 * (x[0] * x[0] - x[1]), {-20 * x[0], 10}}, {1 - x[0], {1, 0}}};
}

TEST_CASE("a linear problem within the first radius takes one step") {
  const auto plane = [](const Vector& x) {
    return std::vector<Row>{{7 - x[0] - x[1], {1, 1}}, {-1 - x[0] + x[1], {1, -1}}};
  };
  const Search search = minimised(plane, {2.5, 4.5}, unbounded(2));
  CHECK(search.evaluations == 1);
  CHECK(search.best().theta[0] == near(3));
  CHECK(search.best().theta[1] == near(4));
}

TEST_CASE("Rosenbrock's valley is followed by the same steps in any units") {
  const Search plain = minimised(rosenbrock, {-1.2, 1}, unbounded(2));
  CHECK(plain.best().theta[0] == near(1, 1e-10));
  CHECK(plain.best().theta[1] == near(1, 1e-10));
  CHECK(plain.evaluations < 30);

  constexpr double kUnit = 0x1p30;
  const auto stretched = [&](const Vector& x) {
    std::vector<Row> rows = rosenbrock({x[0] / kUnit, x[1]});
    for (Row& row : rows) row.jacobian[0] /= kUnit;
    return rows;
  };
  const Search other = minimised(stretched, {-1.2 * kUnit, 1}, unbounded(2));
  CHECK(other.evaluations == plain.evaluations);
  CHECK(other.best().theta[0] == near(kUnit, 1e-10));
}

TEST_CASE("a minimum beyond a bound ends exactly on it") {
  Space space = unbounded(2);
  space.upper[0] = 0.3;
  const Search search = minimised(rosenbrock, {-1.2, 1}, space);
  CHECK(search.best().theta[0] == 0.3);
  CHECK(search.best().theta[1] == near(0.09, 1e-10));
}

// Problem 6 of Moré, Garbow and Hillstrom (1981). J is singular at the minimum, where x₁ = x₂.
TEST_CASE("the large residuals of Jennrich and Sampson reach their published minimum") {
  const auto residuals = [](const Vector& x) {
    std::vector<Row> rows;
    for (const double i : {1, 2, 3, 4, 5, 6, 7, 8, 9, 10}) {
      const double a = std::exp(i * x[0]);
      const double b = std::exp(i * x[1]);
      rows.push_back({2 + 2 * i - a - b, {i * a, i * b}});
    }
    return rows;
  };
  const Search search = minimised(residuals, {0.3, 0.4}, unbounded(2));
  CHECK(search.best().cost == near(124.362, 1e-5));
  CHECK(search.best().theta[0] == near(0.2578, 1e-3));
}

TEST_CASE("a parameter is followed over twenty decades, by either scaling and on either scale") {
  const auto logarithm = [](const Vector& x) {
    return std::vector<Row>{{std::log(1e-20 / x[0]), {1 / x[0]}}};
  };
  for (const Space& space : {unbounded(1), Space{{0}, {kInfinity}, {Scale::log}, {1}}}) {
    for (const Scaling scaling : {Scaling::column_norms, Scaling::relative}) {
      CHECK(minimised(logarithm, {1}, space, scaling).best().theta[0] == near(1e-20, 1e-10));
    }
  }
}

TEST_CASE("a step to where the model fails is shortened") {
  const auto root = [](const Vector& x) {
    return std::vector<Row>{{0.1 - std::sqrt(x[0] - 9), {0.5 / std::sqrt(x[0] - 9)}}};
  };
  const Search search = minimised(root, {10}, unbounded(1));
  CHECK(search.failures > 0);
  CHECK(search.best().theta[0] == near(9.01));
}

TEST_CASE("the search stops at its limit, no higher than it began") {
  const Search search = minimised(rosenbrock, {-1.2, 1}, unbounded(2), Scaling::column_norms, 3);
  CHECK(search.evaluations == 3);
  CHECK(search.best().cost < 24.2);
  CHECK_FALSE(search.converged());
}

}  // namespace
}  // namespace pyident::testing
