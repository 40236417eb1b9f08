#include "optimise/head_start.hpp"

#include <array>

#include "numerics/matrix.hpp"
#include "numerics/octet.hpp"

namespace pyident {
namespace {

// The code is unrolled for each number up to this.
constexpr Index kMostParameters = 4;
// NIST (see search.hpp): twice as many change nothing.
constexpr Index kMostEvaluations = 14;
// A column that is this nearly dependent on the others would cost the normal equations six digits.
constexpr double kSmallestPivot = 1e-6;

// The lower triangle of [J r]ᵀ[J r].
template <Index P>
using Products = std::array<std::array<double, P + 1>, P + 1>;

template <Index P>
PYIDENT_INLINE Products<P> multiply_out(HeadStart& work, const DataSet& data, bool again) {
  const Problem& problem = data.problem();
  Octet sums[P + 1][P + 1];
#pragma GCC unroll 8
  for (Index j = 0; j <= P; ++j) {
#pragma GCC unroll 8
    for (Index k = 0; k <= j; ++k) sums[j][k] = Octet{};
  }
  for (Index position = 0; position < std::ssize(data.experiments); ++position) {
    const Experiment& experiment = data.experiments[position];
    if (again && data.experiments.size() == 1) {
      work.slots.set_parameters(work.point);
    } else {
      work.slots.configure(data, position, work.point, false, 0);
    }
    for (Index b = experiment.first_block, computed = -1; b < experiment.end_block; ++b) {
      const Block& block = data.blocks[b];
      if (block.group != computed) {
        computed = block.group;
        const Index at = (experiment.first_group + computed) * kLanes;
        problem.system->outputs.derivative(&data.time[at], nullptr, 0, data.covariates_from(at),
                                           work.slots.slots.data(), work.derivative.data());
      }
      const Octet weight = Octet::load(&data.weight[b * kLanes]);
      Octet row[P + 1];
#pragma GCC unroll 8
      for (Index j = 0; j <= P; ++j) {
        const Index entry = j < P ? work.entries[block.output * P + j] : block.output;
        const Octet model = Octet::load(&work.derivative[entry * kLanes]);
        row[j] = weight * (j < P ? model : Octet::load(&data.observed[b * kLanes]) - model);
        row[j].low = weight.low != 0 ? row[j].low : 0;
        row[j].high = weight.high != 0 ? row[j].high : 0;
#pragma GCC unroll 8
        for (Index k = 0; k <= j; ++k) sums[j][k] = sums[j][k] + row[j] * row[k];
      }
    }
  }
  Products<P> products{};
#pragma GCC unroll 8
  for (Index j = 0; j <= P; ++j) {
#pragma GCC unroll 8
    for (Index k = 0; k <= j; ++k) products[j][k] = sums[j][k].sum();
  }
  return products;
}

// By LDLᵀ. Returns the predicted gain, or NaN.
template <Index P>
PYIDENT_INLINE double solve(const Products<P>& products, std::array<double, P>& step) {
  Products<P> rest = products;
  Products<P> lower{};
  double gain = 0;
#pragma GCC unroll 8
  for (Index k = 0; k < P; ++k) {
    if (!(rest[k][k] > kSmallestPivot * products[k][k])) return kNaN;
#pragma GCC unroll 8
    for (Index j = k + 1; j <= P; ++j) {
      lower[j][k] = rest[j][k] / rest[k][k];
#pragma GCC unroll 8
      for (Index i = k + 1; i <= j; ++i) rest[j][i] -= lower[j][k] * rest[i][k];
    }
    gain += lower[P][k] * rest[P][k];
  }
#pragma GCC unroll 8
  for (Index k = P - 1; k >= 0; --k) {
    step[k] = lower[P][k];
#pragma GCC unroll 8
    for (Index j = k + 1; j < P; ++j) step[k] -= lower[j][k] * step[j];
  }
  return gain;
}

template <Index P>
PYIDENT_INLINE Index iterate(HeadStart& work, const DataSet& data, double target_offset,
                             Index limit, Vector& theta) {
  const Problem& problem = data.problem();
  const double variance_share = 1 / static_cast<double>(data.count - P);
  double highest_cost = kInfinity;
  for (Index evaluations = 1; evaluations <= kMostEvaluations; ++evaluations) {
    const Products<P> products = multiply_out<P>(work, data, evaluations > 1);
    const double cost = products[P][P];
    std::array<double, P> step{};
    const double gain = solve<P>(products, step);
    if (!(cost <= highest_cost && gain >= 0)) return evaluations;
    highest_cost = cost * (1 + 1e-10) - gain / 4;

    double length = 0;
    double size = 0;
    bool inside = true;
#pragma GCC unroll 8
    for (Index j = 0; j < P; ++j) {
      length += products[j][j] * square(step[j]);
      size += products[j][j] * square(work.point[j]);
      work.point[j] += step[j];
      inside &= work.point[j] > problem.space.lower[j] && work.point[j] < problem.space.upper[j];
    }
    if (!inside || length > size / 4) return evaluations;
    // The step just taken usually gains another factor of ten.
    const double variance = problem.noise.known ? 1 : cost * variance_share;
    if (gain <= square(10 * target_offset) * P * variance) {
      std::swap(theta, work.point);
      return evaluations;
    }
    if (evaluations == limit && limit < kMostEvaluations) {
      for (Index j = 0; j < P && evaluations > 1; ++j) {
        theta[j] =
            std::clamp(work.point[j] - step[j], problem.space.lower[j], problem.space.upper[j]);
      }
      return evaluations;
    }
  }
  return kMostEvaluations;
}

PYIDENT_VECTORISED
Index iterate_any(HeadStart& work, const DataSet& data, double target_offset, Index limit,
                  Vector& theta) {
  static_assert(kMostParameters == 4);
  if (theta.size() == 1) return iterate<1>(work, data, target_offset, limit, theta);
  if (theta.size() == 2) return iterate<2>(work, data, target_offset, limit, theta);
  if (theta.size() == 3) return iterate<3>(work, data, target_offset, limit, theta);
  return iterate<4>(work, data, target_offset, limit, theta);
}

}  // namespace

Index HeadStart::run(const DataSet& data, double target_offset, Index limit, Vector& theta) {
  if (problem_ != &data.problem()) applies_ = prepare(data.problem());
  if (!applies_ || limit == 0 || data.count <= std::ssize(theta)) return 0;
  point = theta;
  return iterate_any(*this, data, target_offset, limit, theta);
}

bool HeadStart::prepare(const Problem& problem) {
  problem_ = &problem;
  const NoiseModel& noise = problem.noise;
  const Index p = problem.parameters();
  const bool plain =
      noise.layers() == 1 && !noise.by_terms() && noise.priors.empty() && !noise.robust();
  if (!plain || problem.system->states > 0 || problem.table.bindings.size() > 1 ||
      problem.table.pin_row >= 0 || p == 0 || p > kMostParameters) {
    return false;
  }
  const Function& f = problem.system->outputs;
  derivative.assign((f.width() + 1) * kLanes, 0);
  entries.assign(f.size * p, f.width());
  for (Index e = 0; e < std::ssize(f.parameter); ++e) {
    const Index theta = problem.table.bindings[0].theta_of_parameter[f.parameter[e]];
    if (theta >= 0) entries[f.parameter_row[e] * p + theta] = f.parameters_at() + e;
  }
  return true;
}

}  // namespace pyident
