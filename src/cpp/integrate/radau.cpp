// The implicit method for small models: Radau IIA with eight stages, of order 15. The lanes hold
// the stages of one trajectory, so a single run fills them as well as a batch does.
//
// The states come from a simplified Newton iteration. The sensitivities are then linear, and come
// from one direct solution with the Jacobians of all stages.
#include <algorithm>
#include <cmath>
#include <utility>

#include "integrate/radau_systems.hpp"
#include "integrate/stepper.hpp"
#include "numerics/matrix.hpp"

namespace pyident {
namespace {

using namespace radau;

// The limits on a change of step are choices.
constexpr double kStepSafety = 0.85;
constexpr double kMostStepGrowth = 6;
constexpr double kLeastStepShare = 0.02;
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
        weights(points.size()),
        derivative(rhs.width() * kStages),
        shared_factors(pattern.entries.size() * kStages),
        stage_factors(pattern.entries.size()) {
    padded = false;
    stage_count = 2;
    end_stage = 1;
  }
  void allocate() override {
    sensitivities.resize(states * (columns - 1) * kStages);
    polynomial.assign(length * kStages, 0);
    floor.assign(length, 1);
    shares.assign(length, 0);
    for (Index k = 0; k < states * columns; ++k) {
      shares[k] = k % columns == 0 ? 1 : 1 / static_cast<double>(columns);
    }
    failures = 0;
  }
  void restart(Index l) override;
  void attempt() override;
  bool accept(Index l) override;
  void interpolate(const PerLane& times) override;

  const Function& rhs;
  LuPattern pattern;
  Buffer points;  // these four are [state][stage]
  Buffer increments;
  Buffer corrections;
  Buffer weights;  // of the corrections
  Buffer derivative;
  Buffer shared_factors;
  std::vector<StageMatrix, CacheAligned<StageMatrix>> stage_factors;
  Buffer sensitivities;  // their increments, as [state][column - 1][stage]
  Buffer polynomial;     // the increments of all of z, as [group of kLanes][stage][lane]
  Buffer floor;          // for each place of z: its absolute tolerance over rtol,
  Buffer shares;         // and its weight in the error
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
PYIDENT_INLINE double correct_states(Radau& s, const SharedJacobian& matrix, bool renews) {
  const Index n = s.states;
  const double h = s.step[0];
  double* corrections = s.corrections.data();
  double* increments = s.increments.data();
  double* points = s.points.data();
  double* weights = s.weights.data();
  const double* rates = s.derivative.data();
  for (Index at = 0; at < n * kStages; at += kStages) {
    (Octet::load(rates + at) * h).store(corrections + at);
  }
  if (s.iterations > 0) multiply<true>(kDerivative, increments, corrections, n);
  multiply(kToEigenbasis, corrections, corrections, n);
  matrix.solve(corrections);
  multiply(kFromEigenbasis, corrections, corrections, n);
  Octet squares = {};
  for (Index i = 0, at = 0; i < n; ++i, at += kStages) {
    const double value = s.z[i * s.columns];
    const Octet correction = Octet::load(corrections + at);
    const Octet increment = Octet::load(increments + at) + correction;
    increment.store(increments + at);
    (increment + value).store(points + at);
    if (renews) {
      const double least = s.scale[i] * s.atol_factor[0];
#pragma omp simd
      for (Index l = 0; l < kStages; ++l) {
        weights[at + l] = 1 / (std::max(std::abs(value), std::abs(points[at + l])) + least);
      }
    }
    const Octet share = correction * Octet::load(weights + at);
    squares = squares + share * share;
  }
  keep_in_domain(s);
  return squares.sum();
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
    const double size = correct_states(s, matrix, renews);
    s.at_edge |= !std::isfinite(size);
    // At a rate below 0.1, a tenth of the correction is left. A lower rate is not trusted.
    if (size <= (100 * size <= last ? 100 * enough : enough)) return true;
    if (!std::isfinite(size) || (s.iterations > 3 && size >= last)) return false;
    last = size;
  }
  return false;
}

// The right-hand side is h·(∂f/∂x · S + ∂f/∂θ).
PYIDENT_INLINE void solve_sensitivities(Radau& s) {
  const Function& f = s.rhs;
  const Index count = s.columns - 1;
  const double h = s.step[0];
  f.derivative(s.stage_times.data(), s.points.data(), kStages, nullptr, s.slots.data(),
               s.derivative.data());
  const StageJacobians matrix{s.pattern, s.stage_factors.data(),
                              s.derivative.data() + s.states * kStages, h};
  factorise(s.pattern, matrix);
  double* x = s.sensitivities.data();
  for (Index i = 0; i < s.states; ++i) {
    double* own = x + i * count * kStages;
    const Index first = f.row_start[i];
    const Index end = f.row_start[i + 1];
    if (first == end) std::fill_n(own, count * kStages, 0.0);
    for (Index e = first; e < end; ++e) {
      const Octet partials = Octet::load(matrix.jacobians + e * kStages) * h;
      const double* known = &s.z[f.state[e] * s.columns + 1];
      for (Index c = 0; c < count && e == first; ++c)
        (partials * known[c]).store(own + c * kStages);
      for (Index c = 0; c < count && e > first; ++c) {
        (Octet::load(own + c * kStages) + partials * known[c]).store(own + c * kStages);
      }
    }
  }
  const int* column_of = s.trajectory[0]->binding().column_of_parameter.data();
  const double* partials = s.derivative.data() + f.parameters_at() * kStages;
  for (Index e = 0, end = std::ssize(f.parameter); e < end; ++e) {
    const Index column = column_of[f.parameter[e]];
    if (column == 0 || column > count) continue;
    double* own = x + (f.parameter_row[e] * count + column - 1) * kStages;
    (Octet::load(own) + Octet::load(partials + e * kStages) * h).store(own);
  }
  matrix.solve(x, count);
}

PYIDENT_INLINE void gather_polynomial(Radau& s) {
  const double* sensitivity = s.sensitivities.data();
  for (std::size_t i = 0, k = 0; std::cmp_less(i, s.states); ++i) {
    for (Index c = 0; c < s.columns; ++c, ++k) {
      const double* from =
          c == 0 ? &s.increments[i * kStages] : std::exchange(sensitivity, sensitivity + kStages);
      double* to = &s.polynomial[(k - k % kLanes) * kStages + k % kLanes];
#pragma GCC unroll 8
      for (Index j = 0; j < kStages; ++j) to[j * kLanes] = from[j];
      s.floor[k] = s.scale[i] * s.atol_factor[c];
    }
  }
}

// Σ weights[j] · u[j] over the stages of a group in `polynomial`.
PYIDENT_INLINE Octet combine(const Stages& weights, const double* u) {
  Octet sum = Octet::load(u) * weights[0];
#pragma GCC unroll 8
  for (Index j = 1; j < kStages; ++j) sum = sum + Octet::load(u + j * kLanes) * weights[j];
  return sum;
}

// Sets `next` and dz/dt there, and returns the sum of the squared errors.
//
// The end of a step is far more accurate than its inside, where the samples are, so the error is
// that of the polynomial: its last Chebyshev coefficient. That holds for stiff components too,
// which the usual estimate leaves out. What happens before the first node shows as a kink at the
// start.
PYIDENT_INLINE double finish_step(Radau& s) {
  constexpr double kToChebyshev = 1.0 / (1U << unsigned{2 * kStages - 1});
  const double h = s.step[0];
  const double inverse_step = 1 / h;
  alignas(64) PerLane last;
  alignas(64) PerLane kink;
  alignas(64) PerLane squares = {};
  for (Index at = 0; at < s.length; at += kLanes) {
    const double* u = &s.polynomial[at * kStages];
    const double* z = &s.z[at];
    const double* floor = &s.floor[at];
    const double* shares = &s.shares[at];
    double* next = &s.next[at];
    const Octet leading = combine(kLeading, u);
    const Octet at_start = combine(kDerivativeAtStart, u);
    const Octet at_end = combine(kDerivativeAtEnd, u);
    (leading * kToChebyshev).store(last.data());
    ((at_start - Octet::load(s.stage(0) + at) * h) * kNodes[0]).store(kink.data());
    (at_end * inverse_step).store(s.stage(1) + at);
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      const double end = z[l] + u[(kStages - 1) * kLanes + l];
      const double size = std::max(std::abs(z[l]), std::abs(end)) + floor[l];
      const double share = std::max(std::abs(last[l]), std::abs(kink[l])) / size;
      next[l] = end;
      squares[l] += shares[l] * share * share;
    }
  }
  return lane_sum(squares.data());
}

// The norm is that of the explicit method.
PYIDENT_VECTORISED void attempt_step(Radau& s) {
#pragma omp simd
  for (Index l = 0; l < kStages; ++l) s.stage_times[l] = s.clock[0] + kNodes[l] * s.clock_step[0];
  s.converged = solve_states(s);
  if (!s.converged) return;
  if (s.columns > 1) solve_sensitivities(s);
  gather_polynomial(s);
  s.error = kErrorShare * std::sqrt(finish_step(s) / static_cast<double>(s.states)) / s.rtol[0];
}

PYIDENT_VECTORISED void interpolate_step(Radau& s, double time) {
  const double x = std::clamp((time - s.start[0]) / s.step[0], 0.0, 1.0);
  Octet product = Octet::load(kLeading.data()) * x;  // Lagrange's weights
#pragma GCC unroll 8
  for (Index m = 0; m < kStages; ++m) {
    const Octet own = Octet::load(kIdentity[m].data());
    product = product * (own + (own * -1 + 1) * (x - kNodes[m]));
  }
  alignas(64) Stages weights;
  product.store(weights.data());
  for (Index at = 0; at < s.length; at += kLanes) {
    (Octet::load(&s.z[at]) + combine(weights, &s.polynomial[at * kStages])).store(&s.sample[at]);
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
    const double factor = kStepSafety * ideal / taken;
    h = failed ? taken / 3 : taken * std::max(rejected ? square(factor) : factor, kLeastStepShare);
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
  h = std::min(kStepSafety * ideal * trend, holds ? taken : std::max(kMostStepGrowth * taken, h));
  ideal_step = ideal < kMostStepGrowth * taken ? ideal : 0;
  rejected = false;
  return true;
}

}  // namespace

bool suits_radau(const System& system) {
  const Index n = system.states;
  if (system.stage_rhs.value == nullptr) return false;
  // A full matrix takes fewer than n³/3 updates.
  return n * n <= 3 * kMostUpdates ||
         std::ssize(LuPattern(system.stage_rhs).updates) <= kMostUpdates * n;
}

std::unique_ptr<Stepper> make_radau(const System& system) {
  return std::make_unique<Radau>(system.stage_rhs);
}

}  // namespace pyident
