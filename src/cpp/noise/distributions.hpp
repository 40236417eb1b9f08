// The distributions of an observation y, given the model's mean and a scale. All that the cost, the
// log-likelihood and Monte Carlo know of one is in its struct.
#pragma once

#include <numbers>

#include "model/noise.hpp"
#include "numerics/random.hpp"

namespace pyident {

// One observation's part in -2 log L, as two rows of a least-squares problem (Fisher scoring):
//
//   residual        against  by_mean · ∂mean/∂θ
//   scale_residual  against  by_scale · ∂scale/∂θ
//
// Each factor is the root of the information, and each residual is the score over that root.
struct Term {
  double misfit = 0;      // r² for normal noise
  double normaliser = 0;  // the rest, as far as it depends on the parameters
  double residual = 0;
  double by_mean = 0;
  double scale_residual = 0;
  double by_scale = 0;
};

struct Normal {
  static Term term(double y, double mean, double sd) {
    using std::numbers::sqrt2;
    const double weight = 1 / sd;
    const double r = weight * (y - mean);
    return {r * r, 2 * std::log(sd), r, weight, (r * r - 1) / sqrt2, sqrt2 * weight};
  }
  // What -2 log L has beyond the term.
  static double constant(double /*y*/) { return std::log(2 * std::numbers::pi); }
  static double draw(double mean, double sd, RandomStream& random) {
    return mean + sd * random.normal();
  }
};

// Calls `use` with the struct of an output's distribution.
template <class Use>
auto with_distribution(const OutputNoise& noise, Use use) {
  switch (noise.distribution) {
    case Distribution::normal:
      break;
  }
  return use(Normal());
}

}  // namespace pyident
