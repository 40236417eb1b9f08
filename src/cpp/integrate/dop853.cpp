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

constexpr Index kSums = 4;  // that judge a step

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
  Dop853(const System& system, Index lanes, double stiff_budget)
      : system(system), stiff_budget(stiff_budget), derivative(system.rhs.width()) {
    width = lanes;
    padded = system.lane_rhs.value == nullptr;
    stage_count = kStages;
    end_stage = kEndStage;
  }
  void allocate() override {
    trial.resize(length);
    floor.assign(width == 1 ? length : 0, 1);
    squares.resize(kSums * floor.size());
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
  Buffer floor;  // these two are for a width of 1: see measure_error()
  Buffer squares;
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

  const Function& f = W > 1 ? s.system.lane_rhs : (s.padded ? s.system.rhs : s.system.one_lane_rhs);
  if (s.columns == 1) return f.value(time, point, W, nullptr, s.slots.data(), s.stage(S));
  if (W > 1 || !s.padded) return f.derivative(time, point, W, nullptr, s.slots.data(), s.stage(S));
  f.derivative(time, point, s.columns, nullptr, s.slots.data(), s.derivative.data());
  chain(f, s.derivative.data(), point, s.columns,
        s.trajectory[0]->binding().column_of_parameter.data(), s.stage(S));
}

template <Index W, int First, int... S>
PYIDENT_INLINE void compute_stages(Dop853& s, std::integer_sequence<int, S...> /*stages*/) {
  (compute_stage<W, First + S>(s), ...);
}

// For kLanes places from `at`, the squares of the two errors, and of the changes in dz/dt and in z
// between stages 11 and 12, which are at the same time. All are relative to |z| + floor. One
// function serves both widths, so that they round alike. GCC would fuse it with its caller's sums.
#ifndef __clang__
[[gnu::noinline]]
#endif
PYIDENT_VECTORISED void measure_error(const Dop853& s, Index at, const double* floor,
                                      double* squares) {
  const Index length = s.length;
  const double* stages = s.stages.data() + at;
  const double* z = s.z.data() + at;
  const double* next = s.next.data() + at;
  const double* trial = s.trial.data() + at;
#pragma omp simd
  for (Index l = 0; l < kLanes; ++l) {
    const double weight = 1 / (std::max(std::abs(z[l]), std::abs(next[l])) + floor[l]);
    const double e5 = weight * combine<dop853::kError5>(stages + l, length);
    const double e3 = weight * combine<dop853::kError3>(stages + l, length);
    const double df = weight * (stages[12 * length + l] - stages[11 * length + l]);
    const double dz = weight * (next[l] - trial[l]);
    squares[l] = e5 * e5;
    squares[kLanes + l] = e3 * e3;
    squares[2 * kLanes + l] = df * df;
    squares[3 * kLanes + l] = dz * dz;
  }
}

// The error norm is the mean square over the states plus that over the sensitivities, so that many
// idle sensitivities do not dilute the error of the states.
template <Index W>
PYIDENT_INLINE void attempt_in(Dop853& s) {
  compute_stages<W, 1>(s, std::make_integer_sequence<int, kEndStage>());
  if constexpr (W == 1) {
    for (Index i = 0, k = 0; i < s.states; ++i) {
      for (Index c = 0; c < s.columns; ++c) s.floor[k++] = s.scale[i] * s.atol_factor[c];
    }
    for (Index at = 0; at < s.length; at += kLanes) {
      measure_error(s, at, &s.floor[at], &s.squares[at * kSums]);
    }
  }
  alignas(64) double sums[2][kSums][W] = {};  // of the states, and of the sensitivities
  alignas(64) double floor[W];
  alignas(64) double own[kSums * kLanes];
  for (std::size_t i = 0, k = 0; std::cmp_less(i, s.states); ++i) {
    for (Index c = 0; c < s.columns; ++c, ++k) {
      const double* squares = W > 1 ? own : &s.squares[(k - k % kLanes) * kSums + k % kLanes];
      if constexpr (W > 1) {
#pragma omp simd
        for (Index l = 0; l < W; ++l) floor[l] = s.scale[i * W + l] * s.atol_factor[c * W + l];
        measure_error(s, static_cast<Index>(k) * W, floor, own);
      }
      auto& sum = sums[c == 0 ? 0 : 1];
#pragma omp simd
      for (Index l = 0; l < W; ++l) {
#pragma GCC unroll 4
        for (Index m = 0; m < kSums; ++m) sum[m][l] += squares[m * kLanes + l];
      }
    }
  }
  alignas(64) double high[W];
  alignas(64) double low[W];
  alignas(64) double rhs_change[W];
  alignas(64) double state_change[W];
  const auto columns = static_cast<double>(s.columns);
#pragma omp simd
  for (Index l = 0; l < W; ++l) {
    high[l] = sums[0][0][l] + sums[1][0][l] / columns;
    low[l] = sums[0][1][l] + sums[1][1][l] / columns;
    rhs_change[l] = sums[0][2][l] + sums[1][2][l];
    state_change[l] = sums[0][3][l] + sums[1][3][l];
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
      const double at_start = stages[l];
      const double at_end = stages[kEndStage * length + l];
      // All four before any is stored, so that each stage is loaded once.
      const double third = combine<dop853::kInterpolant[0]>(stages + l, length);
      const double fourth = combine<dop853::kInterpolant[1]>(stages + l, length);
      const double fifth = combine<dop853::kInterpolant[2]>(stages + l, length);
      const double sixth = combine<dop853::kInterpolant[3]>(stages + l, length);
      p[l] = change;
      p[kLanes + l] = h * at_start - change;
      p[2 * kLanes + l] = change + change - h * (at_start + at_end);
      p[3 * kLanes + l] = h * third;
      p[4 * kLanes + l] = h * fourth;
      p[5 * kLanes + l] = h * fifth;
      p[6 * kLanes + l] = h * sixth;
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
    // A second rejection shows a step that is far too long, as a first one is on a stiff problem.
    const double least = rejected[l] ? square(kMaxShrink) : kMaxShrink;
    h = taken * (factor > least ? factor : least);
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
  gives_way[l] =
      count >= kStiffStepsInARow && trajectory[l]->remaining(start[l]) > stiff_budget * taken;
  return true;
}

}  // namespace

std::unique_ptr<Stepper> make_dop853(const System& system, Index width, double stiff_budget) {
  return std::make_unique<Dop853>(system, width, stiff_budget);
}

}  // namespace pyident
