#include "optimise/bfgs.hpp"

#include "optimise/dormancy.hpp"

namespace pyident {
namespace {

constexpr Index kPatience = 100;
constexpr int kBacktracks = 25;

double downhill(const Space& space, const Point& point, const Stationarity& local, Index j) {
  return local.pull[j] * space.dtheta_dx(j, point.theta[j]);
}

}  // namespace

Task Bfgs::minimise(Search& search) {
  Stagnation stagnation(kPatience);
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
      co_await search.port->ask(search.trial());
      search.count(search.trial());
      double gain = -kInfinity;
      if (search.trial().status == Status::ok) {
        search.examine_trial();
        gain = search.gain();
        accepted = predicted > 0 && gain > 1e-4 * predicted;
        if (search.is_futile(predicted)) break;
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
void Bfgs::restart(const Search& search) {
  const Stationarity& local = search.at_best();
  moving_ = local.moving;
  const Index m = std::ssize(moving_);
  const bool near = local.offset < 1 && local.full_rank();
  const Dormancy dormancy(search);
  const auto length = [&](Index k) {
    const Index j = moving_[k];
    return std::max(local.column_norms[j], near ? 0 : dormancy.least_length(j)) *
           search.space().dtheta_dx(j, search.best().theta[j]);
  };
  inverse_hessian_.assign(m, m, 0);
  for (Index j = 0; j < m; ++j) {
    for (Index i = 0; i < m; ++i) {
      double entry = !near && i == j ? 1 / static_cast<double>(m) : 0;
      for (Index k = 0; k < m && near; ++k) entry += local.inverse(i, k) * local.inverse(j, k);
      inverse_hessian_(i, j) = entry / (length(i) * length(j));
    }
  }
}

void Bfgs::choose_direction(const Search& search) {
  const Index m = std::ssize(moving_);
  for (Vector* vector : {&downhill_, &direction_, &step_, &change_, &product_}) vector->resize(m);
  for (Index k = 0; k < m; ++k) {
    downhill_[k] = downhill(search.space(), search.best(), search.at_best(), moving_[k]);
  }
  double longest_log_step = 0;
  for (Index k = 0; k < m; ++k) {
    direction_[k] = dot(inverse_hessian_.column(k), downhill_);
    if (search.space().scale[moving_[k]] == Scale::linear) continue;
    longest_log_step = std::max(longest_log_step, std::abs(direction_[k]));
  }
  for (double& entry : direction_) entry /= std::max(1.0, longest_log_step / 2);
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
  return 2 * dot(step_, downhill_);
}

void Bfgs::update(const Search& search) {
  const Index m = std::ssize(moving_);
  for (Index k = 0; k < m; ++k) {
    change_[k] =
        downhill_[k] - downhill(search.space(), search.trial(), search.at_trial(), moving_[k]);
  }
  const double curvature = dot(step_, change_);
  if (!(curvature > 1e-3 * std::abs(dot(step_, downhill_)))) {
    // The cost is flat or concave along the step, so the next one may be longer.
    for (Index i = 0; i < m * m; ++i) inverse_hessian_.data()[i] *= 2;
    return;
  }
  for (Index k = 0; k < m; ++k) product_[k] = dot(inverse_hessian_.column(k), change_);
  const double along = (1 + dot(change_, product_) / curvature) / curvature;
  for (Index j = 0; j < m; ++j) {
    for (Index i = 0; i < m; ++i) {
      inverse_hessian_(i, j) += along * step_[i] * step_[j] -
                                (product_[i] * step_[j] + step_[i] * product_[j]) / curvature;
    }
  }
}

}  // namespace pyident
