#include "integrate/adjoint.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <ranges>
#include <utility>

#include "integrate/trajectory.hpp"

namespace pyident {
namespace {

// λ may be smooth where the states are not, as in a short pulse. So that no step misses that, none
// passes over more than so many of the steps on the tape. A choice.
constexpr Index kMostStepsPassed = 16;
// A pulse whose amplitude is 0 has no steps but those that its breakpoints force.
constexpr Index kMostStepsPassedInForcing = 2;
// Times are differences from the last restart, which round-off blurs when the beginning of a
// stretch is this much nearer than that. CVODES then starts again.
constexpr double kNearBeginning = 1e-6;

}  // namespace

Adjoint::Adjoint(const Problem& problem, Heartbeat heartbeat)
    : problem_(problem),
      f_(problem.system->rhs),
      heartbeat_(std::move(heartbeat)),
      states_(f_.size),
      length_(round_up(states_ + 1 + std::ssize(problem.binding(0).theta_of_parameter), kLanes)),
      bdf_(length_, *this),
      derivative_(f_.width()),
      partials_(f_.parameters_at()),
      work_(length_) {
  transposed_.size = states_;
  transposed_.row_start.assign(states_ + 1, 0);
  for (const int state : f_.state) ++transposed_.row_start[state + 1];
  std::partial_sum(transposed_.row_start.begin(), transposed_.row_start.end(),
                   transposed_.row_start.begin());
  std::vector<int> next = transposed_.row_start;
  transposed_.state.resize(f_.state.size());
  source_.resize(f_.state.size());
  for (int i = 0; i < states_; ++i) {
    for (int e = f_.row_start[i]; e < f_.row_start[i + 1]; ++e) {
      const int at = next[f_.state[e]]++;
      transposed_.state[at] = i;
      source_[at] = static_cast<int>(states_) + e;
    }
  }
}

bool Adjoint::add_gradient(const Run& run, std::span<const double> theta, double size,
                           std::span<double> gradient) {
  run_ = &run;
  prepare(theta, size);
  // The intermediate results of jumps come after the padding.
  const Index used = states_ + 1 + run.binding->dynamic;
  const auto variable = [&](Index k) -> double& { return z_[k < used ? k : k - used + length_]; };
  for (const Tape::Entry& entry : std::views::reverse(run.tape->entries)) {
    switch (entry.kind) {
      case Tape::Kind::add:
        if (const double target = variable(entry.target); target != 0)
          variable(entry.source) += entry.factor * target;
        break;
      case Tape::Kind::clear:
        variable(entry.target) = 0;
        break;
      case Tape::Kind::sample:
        take_sample();
        break;
      case Tape::Kind::stretch:
        if (!go_through(run.tape->stretches[entry.target])) return false;
    }
  }
  for (Index c = 1; c <= run.binding->dynamic; ++c) {
    gradient[run.binding->theta_of_column[c - 1]] += z_[states_ + c];
  }
  return true;
}

// An error of λ counts with the size of its state, and one of q with that of its parameter.
void Adjoint::prepare(std::span<const double> theta, double size) {
  const Binding& binding = *run_->binding;
  rows_left_ = std::ssize(run_->times);
  steps_ = 0;
  z_.assign(length_ + run_->tape->variables, 0);
  peak_.assign(length_, kInfinity);
  greatest_scale_.assign(length_, 1);
  for (Index i = 0; i < states_; ++i) {
    peak_[i] = 0;
    greatest_scale_[i] = size / run_->tape->peak[i];
  }
  for (Index c = 1; c <= binding.dynamic; ++c) {
    const Index j = binding.theta_of_column[c - 1];
    greatest_scale_[states_ + c] = size / problem_.space.size_of(j, theta[j]);
  }
  by_theta_.clear();
  for (int e = 0; e < std::ssize(f_.parameter); ++e) {
    const Index column = binding.column_of_parameter[f_.parameter[e]];
    if (column > 0 && column <= binding.dynamic) by_theta_.push_back(e);
  }
}

void Adjoint::take_sample() {
  const double* weights = &run_->weights[--rows_left_ * states_];
  for (Index i = 0; i < states_; ++i) z_[i] += weights[i];
}

bool Adjoint::go_through(const Tape::Stretch& stretch) {
  stretch_ = &stretch;
  double now = stretch.length;
  while (rows_left_ > stretch.first_row && run_->times[rows_left_ - 1] >= stretch.origin) {
    const double sampled = run_->times[rows_left_ - 1] - stretch.origin;
    if (!go_back(std::exchange(now, sampled), sampled)) return false;
    take_sample();
  }
  while (now > 0 && stretch.times.size() > 1) {
    const double near = kNearBeginning * now;
    const double to = stretch.step_at(near) > kMostStepsPassed ? near : 0;
    if (!go_back(std::exchange(now, to), to)) return false;
  }
  return true;
}

bool Adjoint::go_back(double from, double to) {
  const auto is_zero = [](double each) { return each == 0; };
  if (from <= to || std::all_of(z_.begin(), z_.begin() + states_, is_zero)) return true;
  const Vector& times = stretch_->times;
  from_ = from;
  linearised_at_ = kNaN;
  if (!restart(from - to)) return false;
  for (double elapsed = 0; elapsed < from - to;) {
    if (++steps_ > problem_.solver.max_steps) return false;
    if (steps_ % 64 == 0) heartbeat_();
    const Index passed =
        problem_.system->forcing_terms > 0 ? kMostStepsPassedInForcing : kMostStepsPassed;
    const Index farthest = std::max<Index>(stretch_->step_at(from - elapsed) - passed, 0);
    double limit = from - std::max(times[farthest], to);
    if (limit - elapsed <= 1e3 * kEpsilon * from) limit = from - to;
    if (bdf_.step(limit, z_.data(), elapsed) == Bdf::Outcome::failed) return false;
    for (Index i = 0; i < states_; ++i) peak_[i] = std::max(peak_[i], std::abs(z_[i]));
  }
  return true;
}

// One implicit step over the whole span shows how far the parts of λ that are still 0 will rise. It
// is taken with the Jacobian of the middle too, since at a switch a coupling may be exactly 0.
bool Adjoint::restart(double span) {
  for (Index i = 0; i < states_; ++i) peak_[i] = std::max(peak_[i], std::abs(z_[i]));
  for (const double elapsed : {span / 2, 0.0}) {
    if (!linearise(elapsed)) return false;
    if (!newton_.factorise(transposed_, partials_.data(), span)) continue;
    newton_.solve(z_.data(), work_.data(), 1);
    for (Index i = 0; i < states_; ++i) peak_[i] = std::max(peak_[i], std::abs(work_[i]));
  }
  multiply(z_.data(), work_.data());
  double shortest = span;
  for (Index i = 0; i < length_; ++i) {
    if (work_[i] != 0) shortest = std::min(shortest, scale(i, z_[i]) / std::abs(work_[i]));
  }
  bdf_.restart(z_.data(),
               std::max(0.1 * shortest * std::sqrt(problem_.solver.rtol), 1e-100 * span));
  return true;
}

// Returns whether the derivatives are finite. Interpolation may take a state just below 0, and so
// out of the model's domain.
bool Adjoint::linearise(double elapsed) {
  if (elapsed == linearised_at_) return true;
  const double since = std::max(from_ - elapsed, 0.0);
  const double now = stretch_->origin + since;
  const auto is_finite = [&] {
    f_.derivative(&now, at_.data(), 1, nullptr, stretch_->slots.data(), derivative_.data());
    double sum = 0;
    for (Index e = 0; e < std::ssize(source_); ++e) {
      sum += std::abs(partials_[states_ + e] = derivative_[source_[e]]);
    }
    const double* by_parameter = &derivative_[f_.parameters_at()];
    for (const int e : by_theta_) sum += 0 * by_parameter[e];
    return sum < kSteepest;
  };
  linearised_at_ = kNaN;
  stretch_->interpolate(since, at_);
  if (!is_finite()) {
    for (Index i = 0; i < states_; ++i) {
      const double error = 100 * problem_.solver.rtol * run_->tape->peak[i];
      if (at_[i] < 0 && at_[i] > -error) at_[i] = 0;
    }
    if (!is_finite()) return false;
  }
  linearised_at_ = elapsed;
  return true;
}

void Adjoint::multiply(const double* z, double* out) const {
  for (Index i = 0; i < states_; ++i) {
    double sum = 0;
    for (Index e = transposed_.row_start[i]; e < transposed_.row_start[i + 1]; ++e) {
      sum += partials_[states_ + e] * z[transposed_.state[e]];
    }
    out[i] = sum;
  }
  std::fill(out + states_, out + length_, 0.0);
  const double* by_parameter = derivative_.data() + f_.parameters_at();
  for (const int e : by_theta_) {
    out[states_ + run_->binding->column_of_parameter[f_.parameter[e]]] +=
        by_parameter[e] * z[f_.parameter_row[e]];
  }
}

double Adjoint::scale(Index i, double value) const {
  return std::abs(value) + kResolvedShare * std::min(peak_[i], greatest_scale_[i]) + kLeastScale;
}

bool Adjoint::rhs(double time, const double* z, double* out) {
  if (!linearise(time)) return false;
  multiply(z, out);
  return true;
}

void Adjoint::weigh(const double* z, double* weights) const {
  for (Index i = 0; i < length_; ++i) weights[i] = 1 / (problem_.solver.rtol * scale(i, z[i]));
}

bool Adjoint::factorise(double time, const double* z, double gamma) {
  if (!linearise(time)) return false;
  newton_by_theta_.clear();
  for (const int e : by_theta_) {
    newton_by_theta_.push_back(gamma * derivative_[f_.parameters_at() + e]);
  }
  for (Index i = 0; i < states_; ++i) work_[i] = scale(i, z[i]);
  return newton_.factorise(transposed_, partials_.data(), gamma, work_.data());
}

void Adjoint::solve(const double* b, double* x) const {
  newton_.solve(b, x, 1);
  std::copy(b + states_, b + length_, x + states_);
  for (Index k = 0; const int e : by_theta_) {
    x[states_ + run_->binding->column_of_parameter[f_.parameter[e]]] +=
        newton_by_theta_[k++] * x[f_.parameter_row[e]];
  }
}

}  // namespace pyident
