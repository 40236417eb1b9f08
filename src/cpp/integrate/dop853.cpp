// The explicit method: Dormand and Prince's, of order 8.
#include <algorithm>
#include <cmath>
#include <utility>

#include "integrate/dop853_tableau.hpp"
#include "integrate/stepper.hpp"
#include "numerics/matrix.hpp"

namespace pyident {
namespace {

using dop853::kEndStage;
using dop853::kStages;
using dop853::Weights;

constexpr Index kDegree = 7;  // of the interpolant

// The controller of Hairer, Nørsett and Wanner (II.4). Their code has 0.9, 6 and 1/3; the other
// two values here are choices within the ranges that they give.
constexpr double kSafety = 0.85;
constexpr double kMaxGrowth = 6;
constexpr double kMaxShrink = 0.2;

// The method is stable up to step · |eigenvalue| = 6.1. A tight tolerance holds the step of a stiff
// problem somewhat below that, so the test is set lower, by judgement.
constexpr double kStiffStep = 2;
constexpr Index kStiffStepsInARow = 6;

struct Dop853 final : Stepper {
  Dop853(const System& system, double stiff_budget)
      : system(system), stiff_budget(stiff_budget), derivative(system.rhs.width()) {
    width = system.lane_rhs.value != nullptr ? kLanes : 1;
    stage_count = kStages;
    end_stage = kEndStage;
  }
  void allocate() override {
    trial.resize(length);
    polynomial.resize(kDegree * length);
    stiff_steps = {};
  }
  void restart(Index l) override;
  void attempt() override;
  bool accept(Index l) override;
  void prepare_interpolant() override;
  void interpolate(const PerLane& times) override;

  const System& system;
  double stiff_budget;
  Buffer derivative;
  Buffer trial;
  Buffer polynomial;
  std::array<bool, kLanes> rejected = {};
  std::array<Index, kLanes> stiff_steps = {};
  alignas(64) PerLane inverse_step = {};
  alignas(64) PerLane error = {};      // as a share of the tolerance
  alignas(64) PerLane growth = {};     // the factor on the step that would make it 1
  alignas(64) PerLane stiffness = {};  // step · |largest eigenvalue|, squared
};

// Σ weights[s] · stage s at one place, with the zero weights left out by the compiler.
template <Weights weights, int S = 0>
PYIDENT_INLINE double combine(const double* stages, Index length, double sum = 0) {
  if constexpr (S == kStages) {
    return sum;
  } else if constexpr (weights[S] == 0) {
    return combine<weights, S + 1>(stages, length, sum);
  } else {
    return combine<weights, S + 1>(stages, length, sum + weights[S] * stages[S * length]);
  }
}

// A lane's value for place i of a group of kLanes numbers.
template <Index W>
PYIDENT_INLINE double of_lane(const PerLane& values, Index i) {
  return values[W == 1 ? 0 : i];
}

template <Index W, int S>
PYIDENT_INLINE void compute_stage(Dop853& s) {
  const Index length = s.length;
  double* point = S == kEndStage ? s.next.data() : s.trial.data();
  const double* z = s.z.data();
  const double* stages = s.stages.data();
  for (Index i = 0; i < length; i += kLanes) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      const double mean_rhs = combine<dop853::kWeights[S]>(stages + i + l, length);
      point[i + l] = z[i + l] + of_lane<W>(s.step, l) * mean_rhs;
    }
  }
  alignas(64) double time[W];
#pragma omp simd
  for (Index l = 0; l < W; ++l) time[l] = s.clock[l] + dop853::kNodes[S] * s.clock_step[l];

  const Function& f = W == 1 ? s.system.rhs : s.system.lane_rhs;
  if (s.columns == 1) return f.value(time, point, W, nullptr, s.slots.data(), s.stage(S));
  if constexpr (W == 1) {
    f.derivative(time, point, s.columns, nullptr, s.slots.data(), s.derivative.data());
    chain(f, s.derivative.data(), point, s.columns,
          s.trajectory[0]->binding().column_of_parameter.data(), s.stage(S));
  } else {
    f.derivative(time, point, W, nullptr, s.slots.data(), s.stage(S));
  }
}

template <Index W, int First, int... S>
PYIDENT_INLINE void compute_stages(Dop853& s, std::integer_sequence<int, S...> /*stages*/) {
  (compute_stage<W, First + S>(s), ...);
}

// The error norm is the mean square over the states plus that over the sensitivities, so that many
// idle sensitivities do not dilute the error of the states.
template <Index W>
PYIDENT_INLINE void attempt_in(Dop853& s) {
  compute_stages<W, 1>(s, std::make_integer_sequence<int, kEndStage>());
  alignas(64) double high[W] = {};
  alignas(64) double low[W] = {};
  alignas(64) double rhs_change[W] = {};
  alignas(64) double state_change[W] = {};
  const double* stages = s.stages.data();
  const Index length = s.length;
  const double sensitivity_share = 1 / static_cast<double>(s.columns);
  for (Index i = 0; i < s.states; ++i) {
    for (Index c = 0; c < s.columns; ++c) {
      const Index at = s.at(i, c, 0);
      const double share = c == 0 ? 1 : sensitivity_share;
#pragma omp simd
      for (Index l = 0; l < W; ++l) {
        const double largest = std::max(std::abs(s.z[at + l]), std::abs(s.next[at + l]));
        const double weight = 1 / (largest + s.scale[i * W + l] * s.atol_factor[c * W + l]);
        const double e5 = weight * combine<dop853::kError5>(stages + at + l, length);
        const double e3 = weight * combine<dop853::kError3>(stages + at + l, length);
        high[l] += share * e5 * e5;
        low[l] += share * e3 * e3;
        // Stages 11 and 12 are dz/dt at the same time, at slightly different points.
        const double df = weight * (stages[12 * length + at + l] - stages[11 * length + at + l]);
        const double dz = weight * (s.next[at + l] - s.trial[at + l]);
        rhs_change[l] += df * df;
        state_change[l] += dz * dz;
      }
    }
  }
#pragma omp simd
  for (Index l = 0; l < W; ++l) {
    const double blend = (high[l] + 0.01 * low[l]) * static_cast<double>(s.states) + 1e-300;
    // The last term makes a dz/dt that is not finite at the end of the step an error.
    s.error[l] = s.step[l] * high[l] / (std::sqrt(blend) * s.rtol[l]) + 0 * rhs_change[l];
    s.growth[l] = 1 / std::sqrt(std::sqrt(std::sqrt(static_cast<float>(s.error[l]))));
    s.stiffness[l] = s.step[l] * s.step[l] * rhs_change[l] / (state_change[l] + 1e-300);
  }
}

template <Index W>
PYIDENT_INLINE void prepare_interpolant_in(Dop853& s) {
#pragma omp simd
  for (Index l = 0; l < kLanes; ++l) s.inverse_step[l] = 1 / s.step[l];
  compute_stages<W, kEndStage + 1>(s, std::make_integer_sequence<int, kStages - kEndStage - 1>());
  const Index length = s.length;
  for (Index i = 0; i < length; i += kLanes) {
    double* p = s.polynomial.data() + i * kDegree;
    const double* stages = s.stages.data() + i;
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      const double h = of_lane<W>(s.step, l);
      const double change = s.next[i + l] - s.z[i + l];
      p[l] = change;
      p[kLanes + l] = h * stages[l] - change;
      p[2 * kLanes + l] = 2 * change - h * (stages[l] + stages[kEndStage * length + l]);
      p[3 * kLanes + l] = h * combine<dop853::kInterpolant[0]>(stages + l, length);
      p[4 * kLanes + l] = h * combine<dop853::kInterpolant[1]>(stages + l, length);
      p[5 * kLanes + l] = h * combine<dop853::kInterpolant[2]>(stages + l, length);
      p[6 * kLanes + l] = h * combine<dop853::kInterpolant[3]>(stages + l, length);
    }
  }
}

template <Index W>
PYIDENT_INLINE void interpolate_in(Dop853& s, const PerLane& times) {
  alignas(64) PerLane fraction;
#pragma omp simd
  for (Index l = 0; l < kLanes; ++l) {
    fraction[l] = std::min(std::max((times[l] - s.start[l]) * s.inverse_step[l], 0.0), 1.0);
  }
  for (Index i = 0; i < s.length; i += kLanes) {
    const double* p = s.polynomial.data() + i * kDegree;
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      const double x = of_lane<W>(fraction, l);
      const double y = 1 - x;
      double sum = p[5 * kLanes + l] + x * p[6 * kLanes + l];
      sum = p[3 * kLanes + l] + x * (p[4 * kLanes + l] + y * sum);
      sum = p[kLanes + l] + x * (p[2 * kLanes + l] + y * sum);
      s.sample[i + l] = s.z[i + l] + x * (p[l] + y * sum);
    }
  }
}

PYIDENT_VECTORISED void attempt_step(Dop853& s) {
  s.width == 1 ? attempt_in<1>(s) : attempt_in<kLanes>(s);
}
PYIDENT_VECTORISED void prepare_step_interpolant(Dop853& s) {
  s.width == 1 ? prepare_interpolant_in<1>(s) : prepare_interpolant_in<kLanes>(s);
}
PYIDENT_VECTORISED void interpolate_step(Dop853& s, const PerLane& times) {
  s.width == 1 ? interpolate_in<1>(s, times) : interpolate_in<kLanes>(s, times);
}

// A virtual function cannot be compiled for several instruction sets.
void Dop853::attempt() { attempt_step(*this); }
void Dop853::prepare_interpolant() { prepare_step_interpolant(*this); }
void Dop853::interpolate(const PerLane& times) { interpolate_step(*this, times); }

// After an event the step that served before it is the best guess. The first is a fraction of the
// time in which the fastest nonzero state changes by its own size.
void Dop853::restart(Index l) {
  rejected[l] = false;
  if (next_step[l] != 0 && start[l] != 0) return;
  double h = (limit[l] - start[l]) / 20;
  for (Index i = 0; i < states; ++i) {
    const double value = std::abs(z[at(i, 0, l)]);
    const double rate = std::abs(stages[at(i, 0, l)]);
    if (value > 0 && rate * h > 0.2 * value) h = std::max(0.2 * value / rate, h * 1e-6);
  }
  next_step[l] = h;
}

bool Dop853::accept(Index l) {
  const double taken = step[l];
  const double factor = kSafety * growth[l];
  double& h = next_step[l];
  if (!(error[l] <= 1)) {
    h = taken * (factor > kMaxShrink ? factor : kMaxShrink);
    rejected[l] = true;
    if (h <= 8 * kEpsilon * start[l] || h < 1e-100 * limit[l]) {
      fail(l, std::isfinite(error[l]) ? Status::step_too_small : Status::not_finite);
    }
    return false;
  }
  // A step cut short by a stop says little about the next one.
  h = std::min(taken * factor, rejected[l] ? taken : std::max(kMaxGrowth * taken, h));
  rejected[l] = false;

  Index& count = stiff_steps[l];
  count = stiffness[l] > square(kStiffStep) ? count + 1 : std::max<Index>(count - 2, 0);
  const bool gives_up =
      count >= kStiffStepsInARow && trajectory[l]->remaining(start[l]) > stiff_budget * taken;
  if (gives_up) fail(l, Status::too_many_steps);
  return !gives_up;
}

}  // namespace

std::unique_ptr<Stepper> make_dop853(const System& system, double stiff_budget) {
  return std::make_unique<Dop853>(system, stiff_budget);
}

}  // namespace pyident
