#include "optimise/bfgs.hpp"

#include "numerics/eigen.hpp"

namespace pyident {
namespace {

// Steps without progress. NIST: with 25, one fewer converges; with 400, one more.
constexpr Index kBfgsPatience = 100;
// Each at least halves the step, so the last is below √ε of the first.
constexpr int kBacktracks = 25;
// Armijo's constant, at its usual value.
constexpr double kSufficientDecrease = 1e-4;

// On the search scale.
double gradient(const Space& space, const Point& point, const Stationarity& local, Index j) {
  return local.gradient[j] * space.dtheta_dx(j, point.theta[j]);
}

}  // namespace

Task Bfgs::minimise(Search& search) {
  Stagnation stagnation(kBfgsPatience);
  search.trial().linearise = true;
  moving_.clear();
  while (!search.on_target() && !search.exhausted()) {
    const bool fresh = moving_ != search.at_best().moving;
    if (fresh) restart(search);
    choose_direction(search);

    bool accepted = false;
    double share = 1;
    for (int attempt = 0; attempt < kBacktracks && !accepted && !search.exhausted(); ++attempt) {
      const double predicted = place_trial(search, share);
      if (search.trial().theta == search.best().theta) break;
      co_await search.evaluate(search.trial());
      double gain = -kInfinity;
      if (search.trial().status == Status::ok) {
        search.examine_trial();
        gain = search.actual_reduction();
        accepted = predicted > 0 && gain > kSufficientDecrease * predicted;
      }
      const double parabola = predicted / (2 * (predicted - gain));
      share *= parabola > 0.1 ? std::min(parabola, 0.5) : 0.1;
    }

    if (accepted) {
      update(search);
      search.accept_trial();
      if (stagnation.after_step(search)) break;
    } else if (fresh) {
      break;
    } else {
      moving_.clear();
    }
  }
}

// The first guess is the inverse of JᵀJ within the confidence region, and of its diagonal outside.
// NIST, from far starts: without the factor 1/m there, 2% fewer minima are reached.
void Bfgs::restart(const Search& search) {
  const Stationarity& local = search.at_best();
  moving_ = local.moving;
  const Index m = local.size();
  for (Vector* each : {&gradient_, &direction_, &step_, &change_, &product_}) each->resize(m);
  const bool near = local.offset < 1 && local.full_rank();
  inverse_hessian_.assign(m, m, 0);
  auto h = view(inverse_hessian_);
  if (near) {
    local.inverse.outer_product(m, inverse_hessian_);
  } else {
    h.diagonal().setConstant(1 / static_cast<double>(m));
  }
  Vector& norms = product_;
  for (Index k = 0; k < m; ++k) {
    const Index j = moving_[k];
    norms[k] = std::max(local.column_norms[j], near ? 0 : search.least_column_norm(j)) *
               search.space().dtheta_dx(j, search.best().theta[j]);
  }
  h = h.cwiseQuotient(view(norms).lazyProduct(view(norms).transpose()));
}

// No parameter on a log scale moves by more than a factor of e².
void Bfgs::choose_direction(const Search& search) {
  for (Index k = 0; k < std::ssize(moving_); ++k) {
    gradient_[k] = gradient(search.space(), search.best(), search.at_best(), moving_[k]);
  }
  view(direction_) = -view(inverse_hessian_).transpose().lazyProduct(view(gradient_));
  double excess = 1;
  for (Index k = 0; k < std::ssize(moving_); ++k) {
    if (search.space().scale[moving_[k]] == Scale::linear) continue;
    excess = std::max(excess, std::abs(direction_[k]) / 2);
  }
  view(direction_) /= excess;
}

// Returns the gain that the gradient predicts.
double Bfgs::place_trial(Search& search, double share) {
  const Space& space = search.space();
  search.trial().theta = search.best().theta;
  for (Index k = 0; k < std::ssize(moving_); ++k) {
    const Index j = moving_[k];
    const double from = space.to_search(j, search.best().theta[j]);
    search.trial().theta[j] = space.to_user(j, from + share * direction_[k]);
    step_[k] = space.to_search(j, search.trial().theta[j]) - from;
  }
  return -2 * dot(step_, gradient_);
}

void Bfgs::update(const Search& search) {
  for (Index k = 0; k < std::ssize(moving_); ++k) {
    change_[k] =
        gradient(search.space(), search.trial(), search.at_trial(), moving_[k]) - gradient_[k];
  }
  auto h = view(inverse_hessian_);
  const double curvature = dot(step_, change_);
  if (!(curvature > 1e-3 * std::abs(dot(step_, gradient_)))) {
    h *= 2;  // The cost is flat or concave along the step, so the next one may be longer.
    return;
  }
  const auto s = view(step_);
  auto hy = view(product_);
  hy = h.transpose().lazyProduct(view(change_));
  const double along = (1 + dot(change_, product_) / curvature) / curvature;
  for (Index j = 0; j < h.cols(); ++j) {
    h.col(j) += along * s * s[j] - (hy * s[j] + s * hy[j]) / curvature;
  }
}

}  // namespace pyident
