#include "subsets/eigenvalue.hpp"

#include <algorithm>

namespace pyident::subsets {
namespace {

// Convergence is cubic at a simple root, but only linear at a multiple one.
constexpr int kMostIterations = 2000;

// Householder reflections, from the last column back. `a` has room for two more columns.
PYIDENT_VECTORISED void tridiagonalise(double* a, Index size, Index stride, double* diagonal,
                                       double* off_diagonal) {
  double* v = a + size * stride;
  double* w = v + stride;
  for (Index n = size - 1; n > 0; --n) {
    const Index padded = round_up(n, kLanes);
    const double* column = a + n * stride;
    diagonal[n] = column[n];
#pragma omp simd
    for (Index i = 0; i < padded; ++i) v[i] = i < n ? column[i] : 0;
    const double squared = off_diagonal[n] = lane_dot(v, v, padded);
    if (n == 1 || squared < square(square(kEpsilon))) continue;
    const double length = std::copysign(std::sqrt(squared), v[n - 1]);
    const double scale = 1 / (squared + length * v[n - 1]);
    v[n - 1] += length;
    for (Index i = 0; i < padded; i += kLanes) {
      alignas(64) double sum[kLanes] = {};
      for (Index j = 0; j < n; ++j) {
#pragma omp simd
        for (Index l = 0; l < kLanes; ++l) sum[l] += a[j * stride + i + l] * v[j];
      }
#pragma omp simd
      for (Index l = 0; l < kLanes; ++l) w[i + l] = i + l < n ? scale * sum[l] : 0;
    }
    const double half = scale * lane_dot(v, w, padded) / 2;
#pragma omp simd
    for (Index i = 0; i < padded; ++i) w[i] -= half * v[i];
    for (Index i = 0; i < padded; i += kLanes) {
      for (Index j = 0; j < n; ++j) {
        const double vj = v[j];
        const double wj = w[j];
#pragma omp simd
        for (Index l = 0; l < kLanes; ++l) a[j * stride + i + l] -= v[i + l] * wj + w[i + l] * vj;
      }
    }
  }
  diagonal[0] = a[0];
}

}  // namespace

LargestEigenvalue::LargestEigenvalue(Index largest_size)
    : work_((largest_size + 2) * round_up(largest_size, kLanes)),
      diagonal_(largest_size),
      off_diagonal_(largest_size + 1) {}

double LargestEigenvalue::operator()(const Matrix& a, Index size) {
  const Index stride = round_up(size, kLanes);
  for (Index j = 0; j < size; ++j) {
    double* column = work_.data() + j * stride;
    std::fill_n(column + stride - kLanes, kLanes, 0.0);
    std::copy_n(a.column(j).data(), size, column);
  }
  tridiagonalise(work_.data(), size, stride, diagonal_.data(), off_diagonal_.data());
  off_diagonal_[size] = 0;
  return largest_root(size);
}

// Laguerre's iteration on the characteristic polynomial falls to the root from any point above it.
// The polynomial is the product of the pivots q of xI - T.
double LargestEigenvalue::largest_root(Index size) const {
  double trace = 0;
  double gershgorin = 0;
  for (Index i = 0; i < size; ++i) {
    trace += diagonal_[i];
    gershgorin = std::max(gershgorin,
                          diagonal_[i] + std::sqrt(2 * (off_diagonal_[i] + off_diagonal_[i + 1])));
  }
  const auto n = static_cast<double>(size);
  double x = std::min(trace, gershgorin);
  for (int iteration = 0; iteration < kMostIterations; ++iteration) {
    double inverse = 0;     // 1/q
    double derivative = 0;  // q'/q
    double curvature = 0;   // q''/q
    double first = 0;       // Σ 1/(x - root)
    double second = 0;      // Σ 1/(x - root)²
    for (Index i = 0; i < size; ++i) {
      const double coupling = off_diagonal_[i] * inverse;
      const double pivot = x - diagonal_[i] - coupling;
      if (!(pivot > kEpsilon * x)) return x;
      inverse = 1 / pivot;
      curvature = coupling * (curvature - 2 * derivative * derivative) * inverse;
      derivative = (1 + coupling * derivative) * inverse;
      first += derivative;
      second += derivative * derivative - curvature;
    }
    // The margin keeps round-off from carrying a step past a cluster of roots.
    const double discriminant = std::max(n * second - first * first * (1 - 8 * n * kEpsilon), 0.0);
    const double step = n / (first + std::sqrt((n - 1) * discriminant));
    x -= step;
    if (step < 4 * kEpsilon * x) break;
  }
  return x;
}

}  // namespace pyident::subsets
