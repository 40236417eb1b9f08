// The implicit method for small models: Radau IIA with eight stages, of order 15. The lanes hold
// the stages of one trajectory, so a single run fills them as well as a batch does.
//
// The states come from a simplified Newton iteration. The sensitivities are then linear, and come
// from one direct solution with the Jacobians of all stages.
#include <algorithm>
#include <cmath>

#include "integrate/radau_systems.hpp"
#include "integrate/stepper.hpp"
#include "numerics/matrix.hpp"

namespace pyident {
namespace {

using namespace radau;

// The limits on a change of step are choices.
constexpr double kSafety = 0.85;
constexpr double kMaxGrowth = 6;
constexpr double kMaxShrink = 0.02;
// On six stiff models, 1 takes 20% more steps, and with 2 Newton's iteration begins to fail.
constexpr double kMaxTrend = 1.4;
// The error of a sample, as a share of the last coefficient. With it, the states of the benchmark's
// stiff fits are within rtol, and several times closer than those of CVODES.
constexpr double kErrorShare = 0.2;
// Of the tolerance, that Newton's iteration may leave. A choice.
constexpr double kNewtonShare = 0.1;
// About 4 are usual. After a slow iteration the step does not grow. Both are choices.
constexpr Index kMaxIterations = 24;
constexpr Index kSlowIterations = 14;
constexpr Index kMiddleStage = 4;
// A run is given up once Newton's iteration has failed so often, and in a quarter of the steps.
constexpr Index kSpareFailures = 40;
// Products of blocks for each state. On dense and banded models, CVODES draws level at about 100.
constexpr Index kMostUpdates = 64;

struct Radau final : Stepper {
  explicit Radau(const Function& rhs)
      : rhs(rhs),
        pattern(rhs),
        points(rhs.size * kStages),
        increments(points.size()),
        corrections(points.size()),
        derivative(rhs.width() * kStages),
        shared_factors(pattern.entries.size() * SharedJacobian::kSize),
        stage_factors(pattern.entries.size()) {
    stage_count = 2;
    end_stage = 1;
  }
  void allocate() override {
    polynomial.resize(states * kStages * columns);
    failures = 0;
  }
  void restart(Index l) override;
  void attempt() override;
  bool accept(Index l) override;
  void interpolate(const PerLane& times) override;

  const Function& rhs;
  LuPattern pattern;
  Buffer points;  // these three are [state][stage]
  Buffer increments;
  Buffer corrections;
  Buffer derivative;
  Buffer shared_factors;
  std::vector<StageMatrix, CacheAligned<StageMatrix>> stage_factors;
  Buffer polynomial;  // the increments of all of z, as [state][stage][column]
  alignas(64) Stages stage_times = {};

  bool converged = false;
  bool at_edge = false;  // of the model's domain: dz/dt has not been finite since the last event
  bool rejected = false;
  Index iterations = 0;
  Index failures = 0;     // of Newton's iteration
  double error = 0;       // as a share of the tolerance
  double ideal_step = 0;  // that would have made the last error 1, or 0
};

// At the edge, a state that is below 0 by no more than its error counts as 0.
PYIDENT_INLINE void keep_in_domain(Radau& s) {
  for (Index k = 0; s.at_edge && k < s.states * kStages; ++k) {
    if (s.points[k] < 0 && s.points[k] > -s.rtol[0] * s.scale[k / kStages]) s.points[k] = 0;
  }
}

// One Newton iteration from the rates in `derivative`. Returns the sum of the squared relative
// corrections.
PYIDENT_INLINE double correct_states(Radau& s, const SharedJacobian& matrix) {
  const Index n = s.states;
  const double h = s.step[0];
  double* corrections = s.corrections.data();
  double* increments = s.increments.data();
  double* points = s.points.data();
  double* rates = s.derivative.data();
  for (Index at = 0; at < n * kStages; at += kStages) {
#pragma omp simd
    for (Index l = 0; l < kStages; ++l) {
      rates[at + l] = h * rates[at + l] - product(kDerivative, increments + at, l);
    }
#pragma omp simd
    for (Index l = 0; l < kStages; ++l) corrections[at + l] = product(kToEigenbasis, rates + at, l);
  }
  matrix.solve(corrections);
  alignas(64) double squares[kStages] = {};
  for (Index i = 0, at = 0; i < n; ++i, at += kStages) {
    const double value = s.z[i * s.columns];
    const double least = s.scale[i] * s.atol_factor[0];
#pragma omp simd
    for (Index l = 0; l < kStages; ++l) {
      const double correction = product(kFromEigenbasis, corrections + at, l);
      const double increment = increments[at + l] + correction;
      const double point = value + increment;
      const double share = correction / (std::max(std::abs(value), std::abs(point)) + least);
      increments[at + l] = increment;
      points[at + l] = point;
      squares[l] += share * share;
    }
  }
  keep_in_domain(s);
  return lane_sum(squares);
}

// It starts from constant states, since a polynomial of this degree extrapolates badly. The first
// iteration solves the linearised model, and the others use the Jacobian in the middle of that.
PYIDENT_INLINE bool solve_states(Radau& s) {
  for (Index i = 0; i < s.states; ++i) {
    const double value = s.z[i * s.columns];
    double* points = &s.points[i * kStages];
    double* increments = &s.increments[i * kStages];
#pragma omp simd
    for (Index l = 0; l < kStages; ++l) {
      points[l] = value;
      increments[l] = 0;
    }
  }
  keep_in_domain(s);
  const SharedJacobian matrix{s.pattern, s.shared_factors.data(),
                              s.derivative.data() + s.states * kStages + kMiddleStage, s.step[0]};
  const double enough = square(std::max(kNewtonShare * s.rtol[0], 10 * kEpsilon)) *
                        static_cast<double>(s.states * kStages);
  double last = 0;
  for (s.iterations = 0; s.iterations < kMaxIterations; ++s.iterations) {
    const bool renews = s.iterations < 2;
    (renews ? s.rhs.derivative : s.rhs.value)(s.stage_times.data(), s.points.data(), kStages,
                                              nullptr, s.slots.data(), s.derivative.data());
    if (renews) factorise(s.pattern, matrix);
    const double size = correct_states(s, matrix);
    s.at_edge |= !std::isfinite(size);
    // At a rate below 0.1, a tenth of the correction is left. A lower rate is not trusted.
    if (size <= (100 * size <= last ? 100 * enough : enough)) return true;
    if (!std::isfinite(size) || (s.iterations > 3 && size >= last)) return false;
    last = size;
  }
  return false;
}

// G columns of the increments, from h·(∂f/∂x · S + ∂f/∂θ), whose second term is in place.
template <Index G>
PYIDENT_INLINE void solve_columns(Radau& s, const StageJacobians& matrix, Index first) {
  const Index columns = s.columns;
  const double h = s.step[0];
  for (Index i = 0; i < s.states; ++i) {
    double* own = &s.polynomial[i * kStages * columns + first];
    for (Index e = s.rhs.row_start[i]; e < s.rhs.row_start[i + 1]; ++e) {
      const double* partials = matrix.jacobians + e * kStages;
      const double* known = &s.z[s.rhs.state[e] * columns + first];
#pragma omp simd
      for (Index c = 0; c < G; ++c) {
        const double scaled = h * known[c];
#pragma GCC unroll 8
        for (Index j = 0; j < kStages; ++j) own[j * columns + c] += partials[j] * scaled;
      }
    }
  }
  matrix.solve<G>(&s.polynomial[first], columns);
}

// Leaves column 0 undefined.
PYIDENT_INLINE void solve_sensitivities(Radau& s) {
  const Function& f = s.rhs;
  const Index columns = s.columns;
  const double h = s.step[0];
  f.derivative(s.stage_times.data(), s.points.data(), kStages, nullptr, s.slots.data(),
               s.derivative.data());
  std::ranges::fill(s.polynomial, 0);
  const int* column_of = s.trajectory[0]->binding().column_of_parameter.data();
  for (Index e = 0; e < std::ssize(f.parameter); ++e) {
    const Index column = column_of[f.parameter[e]];
    if (column == 0 || column >= columns) continue;
    double* target = &s.polynomial[f.parameter_row[e] * kStages * columns + column];
    const double* partials = &s.derivative[(f.parameters_at() + e) * kStages];
#pragma GCC unroll 8
    for (Index j = 0; j < kStages; ++j) target[j * columns] += h * partials[j];
  }
  const StageJacobians matrix{s.pattern, s.stage_factors.data(),
                              s.derivative.data() + s.states * kStages, h};
  factorise(s.pattern, matrix);
  Index first = 0;
  for (; first + kLanes <= columns; first += kLanes) solve_columns<kLanes>(s, matrix, first);
  if (first < columns) solve_columns<kColumnGroup>(s, matrix, first);
}

// Sets `next` and dz/dt there for G columns, and returns the sum of their squared errors.
//
// The end of a step is far more accurate than its inside, where the samples are, so the error is
// that of the polynomial: its last Chebyshev coefficient. That holds for stiff components too,
// which the usual estimate leaves out. What happens before the first node shows as a kink at the
// start.
template <Index G>
PYIDENT_INLINE double finish_columns(Radau& s, Index first) {
  constexpr double kToChebyshev = 1.0 / (1 << (2 * kStages - 1));
  const double h = s.step[0];
  const double inverse_step = 1 / h;
  const Index stride = G == 1 ? 1 : s.columns;
  const double sensitivity_share = 1 / static_cast<double>(s.columns);
  const double* atol_factor = &s.atol_factor[first];
  alignas(64) double squares[G] = {};
  for (Index i = 0; i < s.states; ++i) {
    const Index at = i * s.columns + first;
    const double* u = &s.polynomial[i * kStages * stride + first];
    const double* z = &s.z[at];
    const double* rate = s.stage(0) + at;
    double* next = &s.next[at];
    double* next_rate = s.stage(1) + at;
    const double scale = s.scale[i];
#pragma omp simd
    for (Index c = 0; c < G; ++c) {
      const double last = kToChebyshev * stage_dot(kLeading.data(), 1, u + c, stride);
      const double kink =
          kNodes[0] * (stage_dot(kDerivativeAtStart.data(), 1, u + c, stride) - h * rate[c]);
      const double end_rate = inverse_step * stage_dot(kDerivativeAtEnd.data(), 1, u + c, stride);
      const double end = z[c] + u[(kStages - 1) * stride + c];
      const double size = std::max(std::abs(z[c]), std::abs(end)) + scale * atol_factor[c];
      const double share = std::max(std::abs(last), std::abs(kink)) / size;
      next[c] = end;
      next_rate[c] = end_rate;
      squares[c] += share * share;
    }
  }
  double sum = 0;
  for (Index c = 0; c < G; ++c) sum += squares[c] * (first + c == 0 ? 1 : sensitivity_share);
  return sum;
}

// The norm is that of the explicit method.
PYIDENT_VECTORISED void attempt_step(Radau& s) {
#pragma omp simd
  for (Index l = 0; l < kStages; ++l) s.stage_times[l] = s.clock[0] + kNodes[l] * s.clock_step[0];
  s.converged = solve_states(s);
  if (!s.converged) return;
  const Index columns = s.columns;
  if (columns > 1) solve_sensitivities(s);
  for (Index k = 0; k < s.states * kStages; ++k) s.polynomial[k * columns] = s.increments[k];
  double sum = columns == 1 ? finish_columns<1>(s, 0) : 0;
  Index first = 0;
  for (; first + kLanes <= columns; first += kLanes) sum += finish_columns<kLanes>(s, first);
  if (first + 1 < columns) sum += finish_columns<kColumnGroup>(s, first);
  s.error = kErrorShare * std::sqrt(sum / static_cast<double>(s.states)) / s.rtol[0];
}

PYIDENT_VECTORISED void interpolate_step(Radau& s, double time) {
  const double x = std::clamp((time - s.start[0]) / s.step[0], 0.0, 1.0);
  alignas(64) Stages weights;  // Lagrange's
#pragma omp simd
  for (Index j = 0; j < kStages; ++j) {
    double weight = x * kLeading[j];
#pragma GCC unroll 8
    for (Index m = 0; m < kStages; ++m) {
      const double own = StageJacobians::kIdentity[m][j];
      weight *= own + (1 - own) * (x - kNodes[m]);
    }
    weights[j] = weight;
  }
  const Index columns = s.columns;
  for (Index i = 0; i < s.states; ++i) {
    const double* u = &s.polynomial[i * kStages * columns];
    const double* z = &s.z[i * columns];
    double* sample = &s.sample[i * columns];
    if (columns == 1) *sample = *z + stage_dot(weights.data(), 1, u, 1);
    for (Index first = 0; first + 1 < columns; first += kColumnGroup) {
#pragma omp simd
      for (Index c = 0; c < kColumnGroup; ++c) {
        sample[first + c] = z[first + c] + stage_dot(weights.data(), 1, u + first + c, columns);
      }
    }
  }
}

// A virtual function cannot be compiled for several instruction sets.
void Radau::attempt() { attempt_step(*this); }
void Radau::interpolate(const PerLane& times) { interpolate_step(*this, times[0]); }

// The step is at most the time in which a state would change by its own size or its scale.
void Radau::restart(Index /*l*/) {
  at_edge = rejected = false;
  ideal_step = 0;
  const double span = limit[0] - start[0];
  double h = next_step[0] != 0 && start[0] != 0 ? next_step[0] : span;
  for (Index i = 0; i < states; ++i) {
    h = std::min(h, (std::abs(z[i * columns]) + scale[i]) / std::abs(stages[i * columns]));
  }
  next_step[0] = std::max({h, 1e3 * kEpsilon * start[0], 1e-50 * span});
}

bool Radau::accept(Index /*l*/) {
  const double taken = step[0];
  const double ideal = taken / std::sqrt(std::sqrt(std::sqrt(error)));
  double& h = next_step[0];
  if (!converged || !(error <= 1)) {
    const bool failed = !converged || !std::isfinite(error);
    // A second rejection shows that the error falls more slowly than the order says.
    const double factor = kSafety * ideal / taken;
    h = failed ? taken / 3 : taken * std::max(rejected ? square(factor) : factor, kMaxShrink);
    rejected = true;
    failures += failed ? 1 : 0;
    const bool is_hopeless = failures > kSpareFailures + trajectory[0]->steps / 4;
    if (is_hopeless || h <= 8 * kEpsilon * start[0] || h < 1e-100 * limit[0]) {
      fail(0, Status::step_too_small);
    }
    return false;
  }
  // The trend of the ideal step is taken to go on (Gustafsson's predictive control). A step cut
  // short by a stop says little about the next one.
  const double trend = ideal_step > 0 && ideal < kInfinity
                           ? std::clamp(ideal / ideal_step, 1 / kMaxTrend, kMaxTrend)
                           : 1;
  const bool holds = rejected || iterations >= kSlowIterations;
  h = std::min(kSafety * ideal * trend, holds ? taken : std::max(kMaxGrowth * taken, h));
  ideal_step = ideal < kMaxGrowth * taken ? ideal : 0;
  rejected = false;
  return true;
}

}  // namespace

std::unique_ptr<Stepper> make_radau(const System& system) {
  if (system.stage_rhs.value == nullptr) return nullptr;
  auto stepper = std::make_unique<Radau>(system.stage_rhs);
  if (std::ssize(stepper->pattern.updates) > kMostUpdates * system.states) return nullptr;
  return stepper;
}

}  // namespace pyident
