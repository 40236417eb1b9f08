#include "optimise/levenberg_marquardt.hpp"

namespace pyident {
namespace {

// Moré's limits on ρ.
constexpr double kAcceptedRatio = 1e-4;
constexpr double kPoorRatio = 0.25;
constexpr double kGoodRatio = 0.75;

// The first Δ, as a share of ‖Dθ‖ and for relative scaling. NIST: 0.1 to 1 are alike for both, and
// MINPACK's 100 for the first loses four minima.
constexpr double kInitialRadius = 0.5;
constexpr double kInitialRelativeRadius = 0.3;
// Steps without progress. NIST: with no limit it takes 41% more evaluations, and gains no minimum.
constexpr Index kPatience = 40;
// A search that is still going after this many steps is taken to be in a valley, and its steps are
// corrected. NIST: no correction takes 55% more evaluations. Correcting from the first step loses
// 3% of the minima from tiny starts.
constexpr Index kCautiousSteps = 25;
constexpr double kLongestCorrection = 0.3;
// After this many, it learns the residuals' curvature, which a good start has no need of. Without
// that, random starts take four times the evaluations on Boehm, and three times on Sneyd.
constexpr Index kPlainSteps = 10;
// In a row, among steps too small for the cost to judge. With no limit, a black box that rounds its
// values takes 17% more evaluations.
constexpr int kNoisyRejections = 4;
// On a log or logit scale. With no limit, ODE takes 7% more evaluations, and Bruno a third more.
constexpr double kLongestLogStep = 3;
// The error of a loose integration, as a share of ‖Qᵀr‖. ODE: ten times this takes 5% more
// evaluations.
constexpr double kLooseError = 5e-3;

// The share of its column's norm that D has for a parameter that is solved for. With none at all,
// this would be Kaufman's (1975) step for variable projection. NIST: 1 loses 1% of the minima.
constexpr double kSolvedScaling = 1e-6;

// Keeps the error of the residuals well below what is left to gain. It never rises.
double next_tolerance_factor(const Search& search) {
  const Point& best = search.best();
  if (best.tolerance_factor == 1) return 1;
  const double share = std::min(kLooseError * search.at_best().projected_norm / best.noise, 1.0);
  return best.tolerance_factor * share > 10 ? best.tolerance_factor * share : 1;
}

}  // namespace

// Departure: it ends on the relative offset or on stagnation, not on the size of Δ or of the gain.
Task LevenbergMarquardt::minimise(Search& search, Scaling kind) {
  kind_ = kind;
  scaling_.assign(search.best().theta.size(), 0);
  update_scaling(search);
  radius_ = initial_radius(search);
  has_secant_pair_ = false;
  curvature_.forget();
  search.trial().linearise = corrected_.linearise = true;
  const bool starts_loose = search.best().tolerance_factor > 1;
  Stagnation stagnation(kPatience);
  Index steps = 0;
  int noisy_rejections = 0;

  while (!search.on_target() && !search.exhausted()) {
    // Departure: far from the minimum, an ODE is integrated loosely.
    if (starts_loose && search.best().tolerance_factor == 1) break;
    search.trial().tolerance_factor = corrected_.tolerance_factor = next_tolerance_factor(search);

    // (a) The parameter λ, and the step p with ‖Dp‖ ≤ (1 + σ)Δ.
    const Step step =
        compute_step(search, search.best(), search.at_best(), radius_, search.trial());
    if (!step.moves) break;
    co_await search.evaluate(search.trial());
    if (search.trial().status != Status::ok) {  // Departure: the model may fail.
      radius_ = std::min(radius_, step.length) / 4;
      continue;
    }
    search.examine_trial();
    const bool within_noise = step.predicted < 4 * search.cost_noise();
    if (++steps > kCautiousSteps && !within_noise) co_await correct_second_order(search, step);
    if (steps >= kPlainSteps) curvature_.learn(search);

    // (b) The ratio ρ of the actual to the predicted reduction.
    const Ratio rho{search.actual_reduction(), step.predicted};

    // (c) Keep or reject the step, (d) update Δ, and (e) update D.
    if (rho > kAcceptedRatio) {
      search.accept_trial();
      update_radius(step, rho);
      update_scaling(search);
      has_secant_pair_ = step.gauss_newton;
      noisy_rejections = 0;
      if (stagnation.after_step(search)) break;
    } else {
      if (step.by_secant) continue;  // Departure: the plain step is tried with the same Δ.
      if (within_noise && ++noisy_rejections >= kNoisyRejections) break;
      update_radius(step, rho);
    }
  }
}

// A poor step shrinks Δ to the minimum of the parabola along it, but by a factor within [0.1, 0.5].
void LevenbergMarquardt::update_radius(const Step& step, Ratio rho) {
  if (rho < kPoorRatio) {
    const double parabola =
        step.directional_derivative / (2 * step.directional_derivative + rho.actual);
    radius_ = (rho.actual >= 0 ? 0.5 : std::max(parabola, 0.1)) * std::min(radius_, step.length);
  } else if (rho >= kGoodRatio || step.gauss_newton) {
    radius_ = 2 * step.length;
  }
}

// Moré's adaptive rule is the largest norm that each column has had. Departures: a negligible
// column has a floor, and all log scales share the largest of their norms, since they are already
// free of units. NIST on log scales: a norm for each takes a fifth more evaluations.
void LevenbergMarquardt::update_scaling(const Search& search) {
  const Space& space = search.space();
  const Stationarity& local = search.at_best();
  double largest_log = 0;
  for (Index j = 0; j < space.size(); ++j) {
    const double theta = search.best().theta[j];
    const double norm = local.column_norms[j] * space.dtheta_dx(j, theta);
    if (search.solves_for(j)) {
      scaling_[j] = std::max(kSolvedScaling * norm, 1e-150);
    } else if (space.scale[j] != Scale::linear) {
      largest_log = std::max(largest_log, norm);
    } else if (kind_ == Scaling::column_norms) {
      scaling_[j] = std::max({scaling_[j], norm, search.least_column_norm(j)});
    } else {
      scaling_[j] = 1 / (theta != 0 ? std::abs(theta) : space.typical[j]);
    }
  }
  for (Index j = 0; j < space.size(); ++j) {
    if (space.scale[j] == Scale::linear || search.solves_for(j)) continue;
    scaling_[j] = kind_ == Scaling::relative ? 1 : std::max(scaling_[j], largest_log);
  }
}

double LevenbergMarquardt::initial_radius(const Search& search) const {
  if (kind_ == Scaling::relative) return kInitialRelativeRadius;
  double squared = 0;
  for (const Index j : search.at_best().moving) {
    const bool linear = search.space().scale[j] == Scale::linear;
    squared += square(scaling_[j] * (linear ? search.best().theta[j] : 1));
  }
  // The floor lets a start at zero move. NIST: such starts take twice the evaluations without it.
  return std::max(kInitialRadius * std::sqrt(squared), 0.01 * search.at_best().projected_norm);
}

// The Gauss-Newton step if it fits, and otherwise the step with λ > 0 that reaches the boundary.
LevenbergMarquardt::Step LevenbergMarquardt::compute_step(const Search& search, const Point& from,
                                                          const Stationarity& local, double radius,
                                                          Point& to) {
  Step step;
  has_secant_pair_ &= local.full_rank();
  const Index m = local.size();
  if (m == 0) return step;
  scale_subproblem(search.space(), from, local);
  const bool augments = curvature_.is_wanted() && &from == &search.best();
  if (augments || !try_gauss_newton(search, local, radius, step)) {
    step = {};
    region_.a = local.factor;
    region_.q = local.projection;
    for (Index k = 0; k < m; ++k) {
      for (double& entry : region_.a.column(k)) entry *= scaled_norms_[k];
    }
    // Departure: where the search crawls, the model gets the curvature that JᵀJ lacks.
    const double shift = augments ? curvature_.augment(search, scaling_, region_) : 0;
    // Departure: for a singular J, a λ too small to damp any resolved direction replaces pivoting.
    const double smallest = std::ranges::min(scaled_norms_);
    region_.solve(radius, square(1e-2 * search.context.rank_tolerance * smallest) + 1e-300);
    region_.predict(step.predicted, step.directional_derivative);
    if (shift > 0) step.predicted += shift * dot(region_.step, region_.step);
  }
  step.length = std::sqrt(dot(region_.step, region_.step));
  if (!std::isfinite(step.length)) return step;
  apply_step(search.space(), from, local, to);
  step.moves = to.theta != from.theta;
  return step;
}

// Changes to the variables Dp. Departure: the bounds put a box round them.
void LevenbergMarquardt::scale_subproblem(const Space& space, const Point& from,
                                          const Stationarity& local) {
  for (Vector* each : {&region_.lower, &region_.upper, &region_.step, &scaled_norms_, &position_}) {
    each->resize(local.size());
  }
  for (Index k = 0; k < local.size(); ++k) {
    const Index j = local.moving[k];
    position_[k] = space.to_search(j, from.theta[j]);
    scaled_norms_[k] = local.column_norms[j] * space.dtheta_dx(j, from.theta[j]) / scaling_[j];
    const double longest = space.scale[j] == Scale::linear ? kInfinity : kLongestLogStep;
    const auto room = [&](double bound) {
      return scaling_[j] * std::clamp(space.to_search(j, bound) - position_[k], -longest, longest);
    };
    region_.lower[k] = room(space.lower[j]);
    region_.upper[k] = room(space.upper[j]);
  }
}

// Departure: near the minimum, a secant update corrects the step.
bool LevenbergMarquardt::try_gauss_newton(const Search& search, const Stationarity& local,
                                          double radius, Step& step) {
  if (!local.full_rank()) return false;
  Vector& y = region_.step;
  local.inverse.multiply(local.projection, y);
  step.gauss_newton = true;
  step.by_secant = std::exchange(has_secant_pair_, false) && secant_.correct(search, y);
  for (Index i = 0; i < local.size(); ++i) {
    step.directional_derivative -= local.factor.dot(i, local.projection) * y[i];
    y[i] /= scaled_norms_[i];
    if (y[i] < region_.lower[i] || y[i] > region_.upper[i]) return false;
  }
  step.predicted = -step.directional_derivative;  // as at the minimum of any quadratic
  return dot(y, y) <= square((1 + kRadiusTolerance) * radius);
}

void LevenbergMarquardt::apply_step(const Space& space, const Point& from,
                                    const Stationarity& local, Point& to) const {
  to.theta = from.theta;
  for (Index k = 0; k < local.size(); ++k) {
    const Index j = local.moving[k];
    const double y = region_.step[k];
    if (y == 0) continue;
    double change = y / scaling_[j];
    if (y <= region_.lower[k] || y >= region_.upper[k]) {
      // A step to a bound must not fall short of it by round-off.
      change += std::copysign(8 * kEpsilon * (std::abs(change) + std::abs(position_[k])), y);
    }
    to.theta[j] = space.to_user(j, position_[k] + change);
  }
}

// Departure. In a curved valley a straight step climbs the side. A short second step, across the
// valley, recovers the predicted reduction, as geodesic acceleration does with second derivatives.
Task LevenbergMarquardt::correct_second_order(Search& search, Step first) {
  const double reduction = search.best().cost - search.trial().cost;
  const double wanted = kGoodRatio * first.predicted;
  if (reduction >= wanted) co_return;
  const Step second = compute_step(search, search.trial(), search.at_trial(),
                                   kLongestCorrection * first.length, corrected_);
  if (!second.moves || reduction + second.predicted < wanted || search.exhausted()) co_return;
  co_await search.evaluate(corrected_);
  if (corrected_.cost >= search.trial().cost) co_return;
  std::swap(search.trial(), corrected_);
  search.examine_trial();
}

}  // namespace pyident
