// Eigen's view of our matrices and vectors. It adds a second or so to a file's compilation, so no
// header includes it, and the decompositions stay in matrix.cpp.
#pragma once

// Sums then run in the order of their indices on any CPU. Eigen is only ever included from here.
#define EIGEN_DONT_VECTORIZE
#include <Eigen/Core>

#include "numerics/matrix.hpp"

namespace pyident {

inline Eigen::Map<Eigen::MatrixXd> view(Matrix& a) { return {a.data(), a.rows(), a.columns()}; }
inline Eigen::Map<const Eigen::MatrixXd> view(const Matrix& a) {
  return {a.data(), a.rows(), a.columns()};
}
inline Eigen::Map<Eigen::VectorXd> view(Vector& x) { return {x.data(), std::ssize(x)}; }
inline Eigen::Map<const Eigen::VectorXd> view(const Vector& x) { return {x.data(), std::ssize(x)}; }

}  // namespace pyident
