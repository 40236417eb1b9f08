// Dense matrices of the size of the parameter vector. They keep their storage when reshaped, so
// that an iteration allocates nothing. For algebra on them, see eigen.hpp.
#pragma once

#include <cmath>
#include <span>

#include "numerics/lanes.hpp"

namespace pyident {

class Matrix {
 public:
  void reshape(Index rows, Index columns) {
    rows_ = rows;
    columns_ = columns;
    values_.resize(rows * columns);
  }
  void assign(Index rows, Index columns, double value) {
    reshape(rows, columns);
    for (double& entry : values_) entry = value;
  }

  [[nodiscard]] Index rows() const { return rows_; }
  [[nodiscard]] Index columns() const { return columns_; }
  double& operator()(Index i, Index j) { return values_[j * rows_ + i]; }
  double operator()(Index i, Index j) const { return values_[j * rows_ + i]; }
  double* data() { return values_.data(); }
  [[nodiscard]] const double* data() const { return values_.data(); }
  [[nodiscard]] std::span<const double> column(Index j) const {
    return {values_.data() + j * rows_, static_cast<std::size_t>(rows_)};
  }

 private:
  Index rows_ = 0;
  Index columns_ = 0;
  Vector values_;
};

inline double dot(std::span<const double> a, std::span<const double> b) {
  double sum = 0;
  for (std::size_t i = 0; i < a.size(); ++i) sum += a[i] * b[i];
  return sum;
}

inline double square(double x) { return x * x; }

// The Givens rotation that turns (a, b) into (length, 0). They are not both zero.
class Rotation {
 public:
  Rotation(double a, double b) {
    const double squared = a * a + b * b;
    const double length = std::isnormal(squared) ? std::sqrt(squared) : std::hypot(a, b);
    cosine_ = a / length;
    sine_ = b / length;
  }
  void operator()(double& upper, double& lower) const {
    const double old = upper;
    upper = cosine_ * old + sine_ * lower;
    lower = cosine_ * lower - sine_ * old;
  }
  [[nodiscard]] double cosine() const { return cosine_; }

 private:
  double cosine_;
  double sine_;
};

// Rotates the rows of [a | b] until a is upper triangular.
void triangularise(Matrix& a, Vector& b);

// A square a = left · diag(values) · rightᵀ, with the values falling.
struct SingularValues {
  Matrix left;
  Vector values;
  Matrix right;
};
void decompose(const Matrix& a, SingularValues& result);

// Of the leading `size` rows and columns, in rising order.
Vector symmetric_eigenvalues(const Matrix& a, Index size);
Vector tridiagonal_eigenvalues(const Vector& diagonal, const Vector& below);

}  // namespace pyident
