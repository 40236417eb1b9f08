#include "noise/rows.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {
namespace {

template <class Value>
PYIDENT_INLINE void store_weighted(const double* weight, Index cells, double* out, Value value) {
  for (Index i = 0; i < cells; i += kLanes) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      // An empty cell may hold NaN, which a weight of zero alone would not remove.
      const double weighted = weight[i + l] * value(i + l);
      out[i + l] = weight[i + l] != 0 ? weighted : 0;
    }
  }
}

PYIDENT_VECTORISED
double weigh_all(const Prediction& prediction, const double* observed, const double* weight,
                 double* rows, Index height) {
  const Index cells = prediction.cells;
  const double* model = prediction.at(0, 0);
  store_weighted(weight, cells, rows, [=](Index i) { return model[i]; });
  const double signal = lane_dot(rows, rows, cells);
  store_weighted(weight, cells, rows, [=](Index i) { return observed[i] - model[i]; });
  for (Index c = 1; c < prediction.columns; ++c) {
    const double* by_theta = prediction.at(0, c);
    store_weighted(weight, cells, rows + c * height, [=](Index i) { return by_theta[i]; });
  }
  return std::sqrt(signal);
}

// Modified Gram-Schmidt on [J r], which is as stable for least squares as Householder's QR
// (Björck 1967), and needs only whole-column operations.
PYIDENT_VECTORISED
double orthogonalise(double* rows, Index height, Matrix& factor, Vector& projection) {
  const Index p = factor.columns();
  double check = 0;
  for (Index j = 0; j < p; ++j) {
    const double* pivot = rows + (j + 1) * height;
    const double squared = lane_dot(pivot, pivot, height);
    const double length = std::sqrt(squared);
    const double inverse = squared > 1e-290 ? 1 / squared : 0;
    check += squared;
    factor(j, j) = length;
    for (Index k = j + 1; k <= p; ++k) {
      double* other = k < p ? rows + (k + 1) * height : rows;
      const double share = lane_dot(pivot, other, height) * inverse;
      if (k < p) factor(k, j) = 0;
      (k < p ? factor(j, k) : projection[j]) = share * length;
      for (Index i = 0; i < height && j + 1 < p; i += kLanes) {
#pragma omp simd
        for (Index l = 0; l < kLanes; ++l) other[i + l] -= share * pivot[i + l];
      }
    }
  }
  return check;
}

}  // namespace

PYIDENT_VECTORISED
void weigh(const double* weight, const double* values, Index cells, double* out) {
  store_weighted(weight, cells, out, [=](Index i) { return values[i]; });
}

PYIDENT_VECTORISED
double squared_norm(const double* values, Index cells) { return lane_dot(values, values, cells); }

void Rows::reset(Index columns, Index height, Index filled) {
  columns_ = columns;
  height_ = round_up(height, kLanes);
  values_.resize(columns_ * height_);
  for (Index c = 0; c < columns_ && filled < height_; ++c) {
    std::fill(column(c) + filled, column(c) + height_, 0.0);
  }
}

double Rows::fill(const Prediction& prediction, const double* observed, const double* weight) {
  return weigh_all(prediction, observed, weight, values_.data(), height_);
}

void Rows::scale(Index rows, double factor) {
  for (Index c = 0; c < columns_; ++c) {
    for (Index i = 0; i < rows; ++i) (*this)(i, c) *= factor;
  }
}

bool Rows::factorise(Point& point) {
  point.factor.reshape(columns_ - 1, columns_ - 1);
  point.projection.resize(columns_ - 1);
  return std::isfinite(orthogonalise(values_.data(), height_, point.factor, point.projection));
}

}  // namespace pyident
