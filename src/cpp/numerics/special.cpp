#include "numerics/special.hpp"

#include "numerics/eigen.hpp"
// It must follow our configuration of Eigen.
#include <unsupported/Eigen/SpecialFunctions>

namespace pyident {
namespace {

// From here on Eigen's continued fractions run out of terms, and the cube root of a gamma variable
// is normal to within 1e-5 (Wilson and Hilferty 1931).
constexpr double kLargeShape = 1000;

}  // namespace

double normal_quantile(double p) { return Eigen::numext::ndtri(p); }

double upper_gamma(double a, double x) {
  if (a < kLargeShape) return Eigen::numext::igammac(a, x);
  return normal_cdf((1 - 1 / (9 * a) - std::cbrt(x / a)) * 3 * std::sqrt(a));
}

double incomplete_beta(double a, double b, double x) {
  if (x <= 0 || x >= 1) return x <= 0 ? 0 : 1;
  if (std::min(a, b) < kLargeShape) return Eigen::numext::betainc(a, b, x);
  const double root = std::cbrt(x / (1 - x) * b / a);
  return normal_cdf((root * (1 - 1 / (9 * b)) - (1 - 1 / (9 * a))) /
                    std::sqrt(root * root / (9 * b) + 1 / (9 * a)));
}

}  // namespace pyident
