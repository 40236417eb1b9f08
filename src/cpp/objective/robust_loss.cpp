#include "objective/robust_loss.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {
namespace {

struct Terms {
  double loss;       // ρ(z)
  double weight;     // ρ'(z) / 2z
  double curvature;  // ρ''(z) / 2
};

Terms terms(const NoiseModel& noise, double z) {
  const double c = noise.cutoff;
  if (noise.loss == Loss::huber) {
    if (std::abs(z) <= c) return {z * z, 1, 1};
    return {c * (2 * std::abs(z) - c), c / std::abs(z), 0};
  }
  const double root = std::sqrt(1 + square(z / c));
  return {2 * z * z / (1 + root), 1 / root, 1 / (root * root * root)};
}

// Solves Σ (z·ρ' - ρ) = a by Huber's fixed-point iteration, which is monotone.
double robust_scale(const NoiseModel& noise, std::span<const double> r, double a, double least) {
  double scale = std::sqrt(dot(r, r) / a);
  for (int iteration = 0; iteration < 500 && scale > least; ++iteration) {
    double sum = 0;
    for (const double residual : r) {
      const double z = residual / scale;
      const Terms t = terms(noise, z);
      sum += 2 * z * z * t.weight - t.loss;
    }
    const double change = std::sqrt(sum / a);
    scale *= change;
    if (!(std::abs(change - 1) > 1e-13)) break;
  }
  return std::max(scale, least);
}

}  // namespace

double apply_robust_loss(const NoiseModel& noise, Index cells, double dof, Rows& rows,
                         Point& point) {
  const std::span<const double> r(rows.column(0), cells);
  const double a = dof * noise.consistency;
  const double scale = noise.known ? 1 : robust_scale(noise, r, a, point.noise + 1e-150);
  double loss = 0;
  for (const double residual : r) loss += terms(noise, residual / scale).loss;
  const double factor = noise.known ? 1 : 2 * dof / (loss + a);

  // Each row keeps its share of the gradient, and gets the loss's curvature, kept just above zero.
  for (Index i = 0; i < cells; ++i) {
    const double z = rows(i, 0) / scale;
    const Terms t = terms(noise, z);
    const double curvature = std::max(t.curvature, 1e-3 * t.weight);
    rows(i, 0) = z * t.weight * std::sqrt(factor / curvature);
    const double slope_factor = std::sqrt(factor * curvature) / scale;
    for (Index c = 1; c < rows.columns(); ++c) rows(i, c) *= slope_factor;
  }
  point.noise /= scale;
  point.robust_scale = scale;
  return noise.known ? loss : 2 * dof * std::log(scale * (loss + a));
}

}  // namespace pyident
