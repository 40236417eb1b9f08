#include "run/plain_function.hpp"

#include <numbers>

#include "assess/hessian.hpp"

namespace pyident {
namespace {

// Beyond this, squares overflow; and below the next, those of short steps underflow.
constexpr double kFarthest = 1e150;
constexpr double kNearest = 1e-100;
// How far a step may be from the first guess, either way.
constexpr double kReach = 1e40;
// Shares of the function's value. A second difference below the first has fewer than four digits
// above the rounding. One above the second has twelve, and needs no wider step.
constexpr double kResolved = 1e4 * kEpsilon;
constexpr double kClear = 1e-4;

// The rise of the function at ± step along one variable.
struct Difference {
  Difference(const PlainFunction& f, Index j, double step) : step(step) {
    Vector x = f.x;
    x[j] = std::min(f.x[j] + step, f.upper[j]);
    forward = f.call(x) - f.value;
    x[j] = std::max(f.x[j] - step, f.lower[j]);
    second = forward + (f.call(x) - f.value);
  }

  double step;
  double forward = 0;
  double second = 0;
};

// Many functions are defined on one side of zero, so it is crossed only if need be.
double room_for_steps(const PlainFunction& f, Index j) {
  const double size = std::abs(f.x[j]);
  const double room = std::min(f.x[j] - f.lower[j], f.upper[j] - f.x[j]);
  if (size <= kNearest || size > room) return room;
  return std::abs(Difference(f, j, size / 2).second) <= kClear * std::abs(f.value) ? room
                                                                                   : 0.9 * size;
}

// On a parabola, the second difference falls by e² when the step falls by e, and on a flatter power
// by a steady, larger factor. A ratio other than the ladder's own keeps a period from fooling both.
Difference narrow_to_parabola(const PlainFunction& f, Index j, Difference wide) {
  const double value = std::abs(f.value);
  Difference best = wide;
  Difference middle(f, j, wide.step / std::numbers::e);
  double least_misfit = kInfinity;
  for (const double least = wide.step / kReach; wide.step > least && least_misfit >= 0.05;) {
    const Difference fine(f, j, middle.step / std::numbers::e);
    const auto [a, b, c] = std::array{wide.second, middle.second, fine.second};
    const bool rounded =
        std::abs(c) <= kResolved * value || wide.step < 1e3 * kEpsilon * std::abs(f.x[j]);
    const double largest = std::max({std::abs(a), std::abs(b), std::abs(c)});
    const bool past_parabola = least_misfit < 1 && largest < std::abs(best.second) / 20;
    const bool noisy = b * c < 0 && std::abs(b - c) < 1e-3 * value;
    if (!std::isfinite(a + b + c)) {
      if (least_misfit == kInfinity) best = middle;
    } else if (rounded || past_parabola || noisy) {
      break;
    } else if (a * b > 0 && b * c > 0) {
      const double power = std::log(b / c);
      const double misfit = std::abs(std::log(a / b) - power) + std::max(2 - power, 0.0);
      if (misfit < least_misfit) best = wide;
      least_misfit = std::min(least_misfit, misfit);
    }
    wide = std::exchange(middle, fine);
  }
  return best;
}

// A fit takes its first step from the Fisher matrix. Here it is one within which the function is
// close to a parabola, yet changes by more than rounding. The size of the variable is only a first
// guess: it may be near zero, or the place of a narrow peak.
double first_step(const PlainFunction& f, Index j, double room) {
  const double value = std::abs(f.value);
  // From 0 any first guess will do.
  const double size = std::abs(f.x[j]) > kNearest ? std::abs(f.x[j]) : 1;
  const double widest = std::min(room, kReach * size);
  Difference wide(f, j, std::min(size / 8, room));
  // A function that is straight along this variable may not be in the mixed entries.
  double if_straight = wide.step;
  bool has_slope = false;
  while (std::abs(wide.second) < kClear * value && wide.step < widest) {
    if (!has_slope && std::abs(wide.forward) > 1e-2 * value) {
      has_slope = true;
      if_straight = wide.step;
    }
    const Difference wider(f, j, std::min(8 * wide.step, widest));
    // Far from the guess, it goes on only while that brings a parabola out of the rounding.
    const bool emerging = std::abs(wide.second) < kResolved * value ||
                          std::abs(wider.second) > 8 * std::abs(wide.second);
    if (wider.step > 100 * size && !(emerging && std::isfinite(wider.second))) break;
    wide = wider;
  }
  const bool straight = std::abs(wide.second) < kResolved * value;
  // A power of two is added to the variable with the least rounding.
  return std::ldexp(1.0, std::ilogb(straight ? if_straight : narrow_to_parabola(f, j, wide).step));
}

// Sets the first steps, and how far the ladder may go from them.
HessianOptions plan_ladder(const PlainFunction& f, Vector& steps, double tolerance) {
  HessianOptions options{.tolerance = tolerance, .doublings = 6};
  const double rounding = kResolved * std::abs(f.value);
  double least = kInfinity;
  steps.assign(f.x.size(), 0);
  for (Index j = 0; j < std::ssize(steps); ++j) {
    const double room = room_for_steps(f, j);
    if (room == 0) continue;
    steps[j] = first_step(f, j, room);
    options.doublings = std::min(options.doublings, std::ilogb(room / steps[j]));
    const double second = std::abs(Difference(f, j, steps[j]).second);
    if (second > rounding) least = std::min(least, second);
  }
  // Below the rounding of the function, all rungs would agree on a Hessian of zero.
  if (least == kInfinity) least = std::abs(f.value);
  const double depth = rounding > 0 ? std::log2(least / rounding) / 2 - 3 : kInfinity;
  options.halvings = static_cast<int>(std::clamp<double>(depth, 0, options.halvings));
  return options;
}

}  // namespace

FunctionMinimum minimise(const PlainFunction& f, const SimplexOptions& options,
                         Index most_evaluations, Index most_iterations,
                         const std::function<bool(const Vector&, double)>& go_on) {
  using enum FunctionMinimum::Ending;
  const Space space{f.lower, f.upper, std::vector(f.x.size(), Scale::linear),
                    Vector(f.x.size(), kInfinity)};
  EvaluationPort port;
  Search search;
  search.port = &port;
  search.context.space = &space;
  search.best() = {.theta = f.x, .cost = f.value};
  FunctionMinimum found{f.x, f.value};
  const auto evaluate = [&](Point& point) {
    if (--most_evaluations < 1) return evaluations;
    point.cost = f.call(point.theta);
    if (point.cost >= found.value) return converged;
    found = {point.theta, point.cost, found.iterations + 1};
    if (!go_on(found.x, found.value)) return stopped;
    const auto is_far = [](double x) { return std::abs(x) > kFarthest; };
    if (std::isinf(found.value) || std::ranges::any_of(found.x, is_far)) return unbounded;
    return found.iterations < most_iterations ? converged : iterations;
  };
  Simplex simplex;
  port.serve(simplex.minimise(search, options), [&](Point& point) {
    found.ending = evaluate(point);
    return found.ending == converged;
  });
  return found;
}

FunctionHessian differentiate(const PlainFunction& f, Vector steps, double tolerance) {
  const Index n = std::ssize(f.x);
  HessianOptions options =
      steps.empty() ? plan_ladder(f, steps, tolerance) : HessianOptions{.halvings = 0};
  std::vector<Index> free;
  for (Index j = 0; j < n; ++j) {
    if (steps[j] > 0) free.push_back(j);
  }
  const Index m = options.judged = std::ssize(free);
  Directions directions;
  directions.clear(m);
  directions.parameter = free;
  for (Index k = 0; k < m; ++k) directions.append(k, k + 1)[0] = steps[free[k]];
  directions.choose_colours();

  const auto evaluate = [&](Point& point) {
    for (const Index j : free) point.theta[j] = std::clamp(point.theta[j], f.lower[j], f.upper[j]);
    point.cost = point.theta == f.x ? f.value : f.call(point.theta);
    return true;
  };
  EvaluationPort port;
  Hessian hessian;
  Matrix errors;
  port.serve(hessian.compute(port, f.x, directions, options), evaluate);
  port.serve(hessian.estimate_errors(errors), evaluate);

  FunctionHessian found{.step = steps};
  found.matrix.assign(n, n, kNaN);
  found.error.assign(n, n, kNaN);
  for (Index k = 0; k < m; ++k) {
    found.step[free[k]] *= hessian.step;
    for (Index i = 0; i < m; ++i) {
      const double area = steps[free[i]] * steps[free[k]];
      const double entry = hessian.matrix(i, k);
      found.matrix(free[i], free[k]) = std::isfinite(entry) ? entry / area : kNaN;
      found.error(free[i], free[k]) = errors(i, k) / area;
    }
  }
  return found;
}

}  // namespace pyident
