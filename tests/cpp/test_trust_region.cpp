#include <random>

#include "least_squares.hpp"
#include "optimise/trust_region.hpp"

namespace pyident::testing {
namespace {

TrustRegion without_box(const std::vector<Vector>& rows, const Vector& q) {
  const Index m = std::ssize(q);
  TrustRegion region;
  Matrix a;
  a.reshape(m, m);
  for (Index i = 0; i < m * m; ++i) a(i / m, i % m) = rows[i / m][i % m];
  region.a.assign_upper(a);
  region.q = q;
  region.lower.assign(m, -kInfinity);
  region.upper.assign(m, kInfinity);
  return region;
}

TEST_CASE("a wide trust region gives the Gauss-Newton step") {
  TrustRegion region = without_box({{2, 1}, {0, 4}}, {5, 12});
  region.solve(100, 1e-300);
  CHECK(region.step[0] == near(1));
  CHECK(region.step[1] == near(3));
}

TEST_CASE("a narrow trust region gives a step on its boundary with Aᵀ(q - Ay) = λy") {
  // NOLINTNEXTLINE(bugprone-random-generator-seed): the test must repeat.
  std::mt19937 random(1);
  std::normal_distribution<double> normal;
  for (int trial = 0; trial < 100; ++trial) {
    const Index m = 2 + trial % 5;
    std::vector<Vector> a(m, Vector(m));
    Vector q(m);
    for (Index i = 0; i < m; ++i) {
      q[i] = 10 + normal(random);
      for (Index k = i; k < m; ++k) a[i][k] = normal(random) * std::pow(0.3, k);
    }
    const double radius = std::pow(0.1, trial % 3);
    TrustRegion region = without_box(a, q);
    region.solve(radius, 1e-300);
    const Vector& y = region.step;
    CHECK(std::sqrt(dot(y, y)) == near(radius, 0.1));

    Vector residual = q;
    Vector descent(m);
    for (Index i = 0; i < m; ++i) {
      residual[i] -= dot(a[i], y);
      for (Index k = 0; k < m; ++k) descent[k] += a[i][k] * residual[i];
    }
    const double lambda = dot(descent, y) / dot(y, y);
    CHECK(lambda > 0);
    for (Index k = 0; k < m; ++k) CHECK(descent[k] == near(lambda * y[k], 1e-8));

    double reduction = 0;
    double derivative = 0;
    region.predict(reduction, derivative);
    CHECK(reduction == near(dot(q, q) - dot(residual, residual), 1e-8));
    CHECK(derivative == near(dot(q, residual) - dot(q, q), 1e-8));
  }
}

TEST_CASE("a variable stops at its bound, and the others make up for it") {
  TrustRegion region = without_box({{2, 1}, {0, 4}}, {5, 12});
  region.upper[1] = 2;
  region.solve(100, 1e-300);
  CHECK(region.step[0] == near(1.5));
  CHECK(region.step[1] == 2);
}

TEST_CASE("a singular matrix gives the shortest of the best steps") {
  TrustRegion region = without_box({{3, 4}, {0, 0}}, {25, 7});
  region.solve(100, 1e-12);
  CHECK(region.step[0] == near(3, 1e-9));
  CHECK(region.step[1] == near(4, 1e-9));
}

}  // namespace
}  // namespace pyident::testing
