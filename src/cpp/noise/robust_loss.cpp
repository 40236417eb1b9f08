#include "noise/robust_loss.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace pyident {
namespace {

struct LossTerm {
  double loss;       // ρ(z)
  double weight;     // ρ'(z) / 2z
  double curvature;  // ρ''(z) / 2
};

LossTerm loss_term(const NoiseModel& noise, double z) {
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
      const LossTerm t = loss_term(noise, z);
      sum += 2 * z * z * t.weight - t.loss;
    }
    const double change = std::sqrt(sum / a);
    scale *= change;
    if (!(std::abs(change - 1) > 1e-13)) break;
  }
  return std::max(scale, least);
}

}  // namespace

// By the trapezoidal rule, which for Huber's loss is within 1e-7 of the closed form.
RobustLoss::RobustLoss(const NoiseModel& noise) : noise_(noise) {
  constexpr double kStep = 1e-3;
  for (int k = 1; k <= 10000 && noise.robust() && !noise.known; ++k) {
    const double z = k * kStep;
    const LossTerm t = loss_term(noise, z);
    const double density = std::exp(-z * z / 2) / std::sqrt(2 * std::numbers::pi);
    consistency_ += 2 * kStep * density * (2 * z * z * t.weight - t.loss);
  }
}

double RobustLoss::apply(Index cells, double dof, Rows& rows, Point& point) const {
  const NoiseModel& noise = noise_;
  const std::span<const double> r(rows.column(0), cells);
  const double a = dof * consistency_;
  const double scale = noise.known ? 1 : robust_scale(noise, r, a, point.noise + 1e-150);
  double loss = 0;
  for (const double residual : r) loss += loss_term(noise, residual / scale).loss;
  const double factor = noise.known ? 1 : 2 * dof / (loss + a);

  // Each row keeps its share of the gradient, and gets the loss's curvature, kept just above zero.
  for (Index i = 0; i < cells; ++i) {
    const double z = rows(i, 0) / scale;
    const LossTerm t = loss_term(noise, z);
    const double curvature = std::max(t.curvature, 1e-3 * t.weight);
    rows(i, 0) = z * t.weight * std::sqrt(factor / curvature);
    const double jacobian_factor = std::sqrt(factor * curvature) / scale;
    for (Index c = 1; c < rows.columns(); ++c) rows(i, c) *= jacobian_factor;
  }
  point.noise /= scale;
  point.robust_scale = scale;
  return noise.known ? loss : 2 * dof * std::log(scale * (loss + a));
}

void compute_meat(Rows& rows, Index cells, Point& point) {
  const Index p = rows.columns() - 1;
  point.meat.assign(p, p, 0);
  for (Index j = 0; j < p; ++j) {
    for (Index k = 0; k <= j; ++k) {
      double sum = 0;
      for (Index i = 0; i < rows.height(); ++i) {
        // The rows after the cells are priors, which count with their expected square, 1.
        sum += (i < cells ? square(rows(i, 0)) : 1) * rows(i, j + 1) * rows(i, k + 1);
      }
      point.meat(j, k) = point.meat(k, j) = sum;
    }
  }
}

}  // namespace pyident
