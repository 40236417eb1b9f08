// Special functions for the distributions of the noise.
#pragma once

#include <bit>
#include <cmath>
#include <cstdint>
#include <numbers>

#include "numerics/lanes.hpp"

namespace pyident {

// log x for a positive normal number, to about two units in the last place. Unlike the C library's,
// it has no branch, so a loop over lanes is vectorised.
PYIDENT_INLINE double lane_log(double x) {
  // x = 2^exponent · m, with m within a factor of √2 of 1.
  constexpr auto kRootHalf = std::bit_cast<std::uint64_t>(std::numbers::sqrt2 / 2);
  const std::uint64_t bits =
      std::bit_cast<std::uint64_t>(x) + (std::bit_cast<std::uint64_t>(1.0) - kRootHalf);
  const double exponent =
      std::bit_cast<double>((bits >> 52U) | std::bit_cast<std::uint64_t>(0x1p52)) - (0x1p52 + 1023);
  const auto m = std::bit_cast<double>((bits & ((std::uint64_t{1} << 52U) - 1)) + kRootHalf);
  // log m = 2·atanh s. With |s| < 0.172, ten terms of the series reach round-off.
  const double s = (m - 1) / (m + 1);
  double series = 0;
#pragma GCC unroll 10
  for (int k = 21; k > 1; k -= 2) series = (series + 1.0 / k) * (s * s);
  return exponent * std::numbers::ln2 + 2 * (s + s * series);
}

// log(above / below), which keeps its digits where the two are close.
PYIDENT_INLINE double lane_log_ratio(double above, double below, double difference) {
  const double ratio = above / below;
  const double lost = difference / below - (ratio - 1);
  return lane_log(ratio) + (std::abs(ratio - 1.25) < 0.75 ? lost * (2 - ratio) : 0);
}

// log Γ(x + y) - log Γ(x), and its derivative by x, for x > 0 and y ≥ 0.
struct RisingFactorial {
  PYIDENT_INLINE RisingFactorial(double x, double y) {
    // Stirling's series is good to 1e-12 from 8 on, so eight factors are taken apart.
    double low = 1;
    double high = 1;
    double low_slope = 0;
    double high_slope = 0;
#pragma GCC unroll 8
    for (int k = 0; k < 8; ++k) {
      low_slope = low_slope * (x + k) + low;
      high_slope = high_slope * (x + y + k) + high;
      low *= x + k;
      high *= x + y + k;
    }
    const double a = x + 8;
    const double growth = lane_log_ratio(a + y, a, y);
    const double u = 1 / a;
    const double v = 1 / (a + y);
    log = (a + y - 0.5) * growth + y * (lane_log(a) - 1) + tail(v) - tail(u) - lane_log(high / low);
    slope = growth + (u - v) / 2 + tail_slope(v) - tail_slope(u) -
            (high_slope / high - low_slope / low);
  }

  double log;
  double slope;

 private:
  PYIDENT_INLINE static double tail(double u) {
    const double w = u * u;
    return u * (1.0 / 12 - w * (1.0 / 360 - w * (1.0 / 1260 - w * (1.0 / 1680 - w / 1188))));
  }
  PYIDENT_INLINE static double tail_slope(double u) {
    const double w = u * u;
    return -w * (1.0 / 12 - w * (1.0 / 120 - w * (1.0 / 252 - w * (1.0 / 240 - w / 132))));
  }
};

inline double log_factorial(double n) { return RisingFactorial(1, n).log; }
inline double normal_cdf(double z) { return std::erfc(-z / std::numbers::sqrt2) / 2; }
double normal_quantile(double p);
// The regularised incomplete functions Q(a, x) and I_x(a, b).
double upper_gamma(double a, double x);
double incomplete_beta(double a, double b, double x);

}  // namespace pyident
