#include "noise/input_noise.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {

double InputNoise::gain(Index observation, Index input, Index column) const {
  const Index cell = data_->linked[observation].cell;
  const double sd = data_->input_sd[observation * inputs_ + input];
  const double* by_input = prediction_->at(1 + data_->input_order[input], column);
  return sd == 0 ? 0 : weight_[cell] * sd * by_input[cell];
}

// The narrowest scopes come first, so a reading that has ended leaves with its row of the triangle.
void InputNoise::factorise(const DataSet& data, const Prediction& prediction,
                           const double* weight) {
  data_ = &data;
  prediction_ = &prediction;
  weight_ = weight;
  const Index n = inputs_ = std::ssize(data.input_order);
  triangle_.resize(n * n);
  carried_.resize(n);
  rotations_.clear();
  for (Index i = 0; i < std::ssize(data.linked); ++i) {
    for (Index k = 0; k < n; ++k) {
      for (Index j = k; j < n && k < data.linked[i].fresh; ++j) triangle_[k * n + j] = j == k;
      carried_[k] = gain(i, k, 0);
    }
    for (Index k = 0; k < n; ++k) {
      double* row = &triangle_[k * n];
      const Rotation& rotate = rotations_.emplace_back(row[k], carried_[k]);
      for (Index j = k; j < n; ++j) rotate(row[j], carried_[j]);
    }
  }
}

void InputNoise::decorrelate(double* column) {
  const Rotation* rotate = rotations_.data();
  for (const auto [cell, fresh] : data_->linked) {
    std::fill_n(carried_.begin(), fresh, 0);
    for (double& upper : carried_) (*rotate++)(upper, column[cell]);
  }
}

// Rotated back, the innovations become the residuals of the minimum: r - A·u, and -u.
void InputNoise::estimate_errors(const double* innovations) {
  errors_.resize(rotations_.size());
  std::ranges::fill(carried_, 0);
  for (Index i = std::ssize(data_->linked) - 1; i >= 0; --i) {
    const auto [cell, fresh] = data_->linked[i];
    double residual = innovations[cell];
    for (Index k = inputs_ - 1; k >= 0; --k) {
      rotations_[i * inputs_ + k](residual, carried_[k]);
      if (k < fresh) errors_[i * inputs_ + k] = -std::exchange(carried_[k], 0);
    }
  }
}

void InputNoise::apply(Rows& rows) {
  decorrelate(rows.column(0));
  if (rows.columns() == 1) return;
  estimate_errors(rows.column(0));
  for (Index i = 0; const auto [cell, fresh] : data_->linked) {
    std::copy_n(&errors_[i * inputs_], fresh, carried_.begin());
    for (Index c = 1; c < rows.columns(); ++c) {
      for (Index k = 0; k < inputs_; ++k) rows(cell, c) += gain(i, k, c) * carried_[k];
    }
    ++i;
  }
  for (Index c = 1; c < rows.columns(); ++c) decorrelate(rows.column(c));
}

double InputNoise::log_determinant() const {
  double sum = 0;
  for (const Rotation& rotation : rotations_) sum -= 2 * std::log(rotation.cosine());
  return sum;
}

}  // namespace pyident
