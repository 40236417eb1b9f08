#include "least_squares.hpp"

namespace pyident::testing {
namespace {

// y = a + b·x at x = -2, ..., 2. Least squares gives a = 3 and b = 0.8, with a sum of squares of
// 3.6. The columns are orthogonal, with squared norms of 5 and 10. Any further parameter has
// `further` times the column of b.
struct Line {
  Space space;
  FitContext context{&space, {}, CostForm::sum_of_squares, 5, 1e-11};
  double unit = 1;  // of b
  double further = 0;

  explicit Line(Index parameters = 2) : space(unbounded(parameters)) {}

  [[nodiscard]] Stationarity at(const Vector& where) const {
    const auto residuals = [&](const Vector& theta) {
      std::vector<Row> rows;
      for (double x = -2; const double y : {1, 3, 2, 5, 4}) {
        Vector jacobian{1, x / unit};
        jacobian.resize(theta.size(), further * x++);
        rows.push_back({y - dot(jacobian, theta), jacobian});
      }
      return rows;
    };
    Point point{.theta = where};
    linearise(residuals, point);
    Stationarity local;
    local.examine(point, context);
    return local;
  }
};

TEST_CASE("the relative offset is that of Bates and Watts, in any units") {
  Line line;
  for (const double unit : {1e-9, 1.0, 1e9}) {
    line.unit = unit;
    CHECK(line.at({3, 0.8 * unit}).offset < 1e-14);
    const Stationarity local = line.at({4, 1.3 * unit});
    CHECK(local.offset == near(std::sqrt((5 + 10 * 0.25) / 2 / (3.6 / 3))));
    CHECK(local.gradient[0] == near(5));
    CHECK(local.gradient[1] == near(5 / unit));
    CHECK(local.is_regular());
  }
}

TEST_CASE("with known noise, the offset is in standard deviations") {
  Line line;
  line.context.form = CostForm::likelihood;
  CHECK(line.at({4, 1.3}).offset == near(std::sqrt(7.5 / 2)));
}

TEST_CASE("a bound is active only if the cost falls beyond it") {
  Line line;
  line.space.upper[1] = 0.5;
  CHECK(line.at({3, 0.5}).roles == std::vector{Role::free, Role::at_upper});
  CHECK(line.at({3, 0.5}).offset < 1e-14);
  CHECK(line.at({3, 0.5}).dof == 4);
  line.space.upper[1] = 1.3;
  CHECK(line.at({3, 1.3}).roles == std::vector{Role::free, Role::free});
  CHECK(line.at({3, 1.3}).projected_norm == near(std::sqrt(2.5)));
}

TEST_CASE("a held parameter takes no part in the offset") {
  Line line;
  const std::array<std::uint8_t, 2> held{1, 0};
  line.context.held = held;
  CHECK(line.at({4, 0.8}).roles == std::vector{Role::held, Role::free});
  CHECK(line.at({4, 1.3}).projected_norm == near(std::sqrt(2.5)));
}

TEST_CASE("a repeated column lowers the rank, and explains no more of the residuals") {
  Line line(3);
  line.further = 0.3;
  const Stationarity local = line.at({4, 1, 1});
  CHECK(local.rank == 2);
  CHECK_FALSE(local.is_regular());
  CHECK(local.projected_norm == near(std::sqrt(7.5)));
}

TEST_CASE("a column of zeros has no effect") {
  const Stationarity local = Line(3).at({3, 0.8, 1});
  CHECK(local.roles == std::vector{Role::free, Role::free, Role::no_effect});
  CHECK(local.offset < 1e-14);
}

}  // namespace
}  // namespace pyident::testing
