// The general method: CVODES's BDF with the analytic Jacobian.
//
// States and forward sensitivities form one vector, corrected simultaneously with one shared
// Newton matrix. That is the algorithm of CVODES's CV_SIMULTANEOUS option, without a separate
// vector and a separate solve for each parameter, which cost more than a small model does.
#include <algorithm>
#include <cmath>
#include <map>

#include "integrate/bdf.hpp"
#include "integrate/newton_matrix.hpp"
#include "integrate/stepper.hpp"

namespace pyident {
namespace {

// Weights that give the same norm as the explicit method's.
PYIDENT_VECTORISED
void error_weights(const Stepper& s, const double* z, double* weights) {
  const Index columns = s.columns;
  const double for_states =
      std::sqrt(static_cast<double>(s.length) / static_cast<double>(s.states)) / s.rtol[0];
  const double for_sensitivities = for_states / std::sqrt(static_cast<double>(columns));
  const double* atol_factor = s.atol_factor.data();
  for (Index i = 0; i < s.states; ++i) {
    const double scale = s.scale[i];
    const Index at = i * columns;
    for (Index c = 0; c + kColumnGroup <= columns; c += kColumnGroup) {
#pragma omp simd
      for (Index l = c; l < c + kColumnGroup; ++l) {
        weights[at + l] = for_sensitivities / (std::abs(z[at + l]) + scale * atol_factor[l]);
      }
    }
    weights[at] = for_states / (std::abs(z[at]) + scale * atol_factor[0]);
  }
  std::fill(weights + s.states * columns, weights + s.length, 1.0);
}

class Cvodes final : public Stepper, public ImplicitEquations {
 public:
  void allocate() override {
    used_ = states * columns;
    std::fill(z.begin() + used_, z.end(), 0.0);
    bdf_ = &by_length_.try_emplace(length, length, *this).first->second;
  }

  void restart(Index /*l*/) override {
    origin_ = start[0];
    elapsed_ = 0;
    bdf_->restart(z.data(), first_step());
    const Trajectory& path = *trajectory[0];
    if (path.tape != nullptr) path.tape->begin_stretch(origin_, z.data(), path.slots);
  }

  void attempt() override {
    bad_point_.clear();
    step_start_ = elapsed_;
    outcome_ = bdf_->step(std::max(limit[0] - origin_, elapsed_), next.data(), elapsed_);
  }

  bool accept(Index /*l*/) override {
    Trajectory& path = *trajectory[0];
    if (outcome_ == Bdf::Outcome::failed) {
      !bad_point_.empty() ? path.fail(Status::not_finite, start[0], bad_point_.data(), 1)
                          : path.fail(Status::step_too_small, start[0], next.data(), columns);
      return false;
    }
    end[0] = outcome_ == Bdf::Outcome::landed ? limit[0] : std::min(origin_ + elapsed_, limit[0]);
    if (path.tape != nullptr && elapsed_ > step_start_) {
      path.tape->step(elapsed_, next.data(), bdf_->last_order());
    }
    return true;
  }

  void interpolate(const PerLane& times) override {
    bdf_->interpolate(std::clamp(times[0] - origin_, step_start_, elapsed_), sample.data());
  }

 private:
  // A first-order step whose error is about the tolerance if each state changes on one time
  // scale. CVODES's own choice fails when the span is far longer than that scale.
  [[nodiscard]] double first_step() const {
    const double span = limit[0] - origin_;
    double shortest = span;
    for (Index i = 0; i < states; ++i) {
      const double size = std::abs(z[i * columns]) + scale[i];
      shortest = std::min(shortest, size / std::abs(stages[i * columns]));
    }
    return std::max(0.1 * shortest * std::sqrt(rtol[0]), 1e-100 * span);
  }

  bool rhs(double time, const double* at, double* out) override {
    Trajectory& path = *trajectory[0];
    const double now = origin_ + time;
    std::fill(out + used_, out + length, 0.0);
    if (path.rhs(now, at, out) || path.rhs_at_edge(now, at, out)) return true;
    bad_point_.resize(states);
    for (Index i = 0; i < states; ++i) bad_point_[i] = at[i * columns];
    return false;
  }

  void weigh(const double* at, double* weights) const override {
    error_weights(*this, at, weights);
  }

  bool factorise(double time, const double* at, double gamma) override {
    const Trajectory& path = *trajectory[0];
    const Function& f = path.problem().system->rhs;
    const double now = path.clock(origin_ + time);
    derivative_.resize(f.width());
    f.derivative(&now, at, columns, nullptr, path.slots.data(), derivative_.data());
    units_.resize(states);
    for (Index i = 0; i < states; ++i) {
      units_[i] = std::abs(at[i * columns]) + scale[i] * atol_factor[0];
    }
    return newton_.factorise(f, derivative_.data(), gamma, units_.data());
  }

  void solve(const double* b, double* x) const override {
    newton_.solve(b, x, columns);
    std::fill(x + used_, x + length, 0.0);
  }

  std::map<Index, Bdf> by_length_;
  Bdf* bdf_ = nullptr;
  Index used_ = 0;  // the length of z without its padding
  double origin_ = 0;
  double step_start_ = 0;
  double elapsed_ = 0;
  Bdf::Outcome outcome_ = Bdf::Outcome::stepped;
  NewtonMatrix newton_;
  Buffer derivative_;
  Vector units_;
  Vector bad_point_;  // the states at which dz/dt was last not finite in this step
};

}  // namespace

std::unique_ptr<Stepper> make_cvodes() { return std::make_unique<Cvodes>(); }

}  // namespace pyident
