#include "integrate/dop853_step.hpp"

#include <cmath>
#include <utility>

namespace pyident {
namespace {

using dop853::kEndStage;
using dop853::kStages;
using dop853::Weights;

constexpr Index kDegree = 7;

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
PYIDENT_INLINE double of_lane(const Dop853Step::PerLane& values, Index i) {
  return values[W == 1 ? 0 : i];
}

template <Index W, int S>
PYIDENT_INLINE void compute_stage(Dop853Step& s) {
  const Index length = s.length;
  double* point = S == kEndStage ? s.next.data() : s.trial.data();
  const double* z = s.z.data();
  const double* stages = s.stages.data();
  for (Index i = 0; i < length; i += kLanes) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      const double mean_slope = combine<dop853::kWeights[S]>(stages + i + l, length);
      point[i + l] = z[i + l] + of_lane<W>(s.step, l) * mean_slope;
    }
  }
  alignas(64) double time[W];
#pragma omp simd
  for (Index l = 0; l < W; ++l) time[l] = s.clock[l] + dop853::kNodes[S] * s.clock_step[l];

  const Function& f = *s.slope;
  if (s.columns == 1) return f.value(time, point, W, nullptr, s.slots.data(), s.stage(S));
  if constexpr (W == 1) {
    f.derivative(time, point, s.columns, nullptr, s.slots.data(), s.derivative.data());
    chain(f, s.derivative.data(), point, s.columns, s.column_of, s.stage(S));
  } else {
    f.derivative(time, point, W, nullptr, s.slots.data(), s.stage(S));
  }
}

template <Index W, int First, int... S>
PYIDENT_INLINE void compute_stages(Dop853Step& s, std::integer_sequence<int, S...> /*stages*/) {
  (compute_stage<W, First + S>(s), ...);
}

// The norm is the mean square over the states plus that over the sensitivities, so that many
// idle sensitivities do not dilute the error of the states.
template <Index W>
PYIDENT_INLINE void estimate_error(Dop853Step& s) {
  alignas(64) double high[W] = {};
  alignas(64) double low[W] = {};
  alignas(64) double slope_change[W] = {};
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
        const double weight = 1 / (largest + s.size[i * W + l] * s.floor[c * W + l]);
        const double e5 = weight * combine<dop853::kError5>(stages + at + l, length);
        const double e3 = weight * combine<dop853::kError3>(stages + at + l, length);
        high[l] += share * e5 * e5;
        low[l] += share * e3 * e3;
        // Stages 11 and 12 are slopes at the same time, at slightly different points.
        const double df = weight * (stages[12 * length + at + l] - stages[11 * length + at + l]);
        const double dz = weight * (s.next[at + l] - s.trial[at + l]);
        slope_change[l] += df * df;
        state_change[l] += dz * dz;
      }
    }
  }
#pragma omp simd
  for (Index l = 0; l < W; ++l) {
    const double blend = (high[l] + 0.01 * low[l]) * static_cast<double>(s.states) + 1e-300;
    // The last term makes a slope that is not finite at the end of the step an error.
    s.error[l] = s.step[l] * high[l] / (std::sqrt(blend) * s.rtol[l]) + 0 * slope_change[l];
    s.growth[l] = 1 / std::sqrt(std::sqrt(std::sqrt(static_cast<float>(s.error[l]))));
    s.stiffness[l] = s.step[l] * s.step[l] * slope_change[l] / (state_change[l] + 1e-300);
  }
}

template <Index W>
PYIDENT_INLINE void attempt_in(Dop853Step& s) {
  compute_stages<W, 1>(s, std::make_integer_sequence<int, kEndStage>());
  estimate_error<W>(s);
}

template <Index W>
PYIDENT_INLINE void prepare_interpolant_in(Dop853Step& s) {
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
PYIDENT_INLINE void interpolate_in(Dop853Step& s, const Dop853Step::PerLane& times) {
  alignas(64) Dop853Step::PerLane fraction;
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

template <Index W>
PYIDENT_INLINE void advance_in(Dop853Step& s, const Dop853Step::PerLane& accepted) {
  double* first = s.stage(0);
  const double* last = s.stage(kEndStage);
  double* z = s.z.data();
  const double* next = s.next.data();
  for (Index i = 0; i < s.length; i += kLanes) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      const bool moves = of_lane<W>(accepted, l) != 0;
      const double points[] = {z[i + l], next[i + l]};
      const double slopes[] = {first[i + l], last[i + l]};
      z[i + l] = moves ? points[1] : points[0];
      first[i + l] = moves ? slopes[1] : slopes[0];
    }
  }
  for (Index i = 0; i < s.states && s.sizes_grow; ++i) {
    double* size = s.size.data() + i * W;
    const double* state = z + s.at(i, 0, 0);
#pragma omp simd
    for (Index l = 0; l < W; ++l) size[l] = std::max(size[l], std::abs(state[l]));
  }
}

PYIDENT_VECTORISED void attempt_step(Dop853Step& s) {
  s.lanes == 1 ? attempt_in<1>(s) : attempt_in<kLanes>(s);
}

PYIDENT_VECTORISED void prepare_step_interpolant(Dop853Step& s) {
  s.lanes == 1 ? prepare_interpolant_in<1>(s) : prepare_interpolant_in<kLanes>(s);
}

PYIDENT_VECTORISED void interpolate_step(Dop853Step& s, const Dop853Step::PerLane& times) {
  s.lanes == 1 ? interpolate_in<1>(s, times) : interpolate_in<kLanes>(s, times);
}

PYIDENT_VECTORISED void advance_step(Dop853Step& s, const Dop853Step::PerLane& accepted) {
  s.lanes == 1 ? advance_in<1>(s, accepted) : advance_in<kLanes>(s, accepted);
}

}  // namespace

void Dop853Step::resize(Index lane_count, const Trajectory& like) {
  const System& system = *like.problem().system;
  lanes = lane_count;
  states = like.states;
  columns = lanes == 1 ? like.columns : like.used_columns;
  length = round_up(states * columns * lanes, kLanes);
  slope = lanes == 1 ? &system.rhs : &system.lane_rhs;
  column_of = like.binding().column_of_parameter.data();
  sizes_grow = like.sizes_grow;
  for (Buffer* buffer : {&z, &next, &trial, &sample}) buffer->resize(length);
  stages.resize(kStages * length);
  polynomial.resize(kDegree * length);
  slots.resize(system.slots * lanes);
  size.resize(states * lanes);
  floor.resize(columns * lanes);
  derivative.resize(slope->width());
}

void Dop853Step::attempt() { attempt_step(*this); }
void Dop853Step::prepare_interpolant() { prepare_step_interpolant(*this); }
void Dop853Step::interpolate(const PerLane& times) { interpolate_step(*this, times); }
void Dop853Step::advance(const PerLane& accepted) { advance_step(*this, accepted); }

}  // namespace pyident
