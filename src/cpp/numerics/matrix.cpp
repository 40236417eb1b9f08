#include "numerics/matrix.hpp"

#include "numerics/eigen.hpp"
// Its settings come first.
#include <Eigen/Eigenvalues>
#include <Eigen/SVD>

namespace pyident {

void triangularise(Matrix& a, Vector& b) {
  for (Index j = 0; j < a.columns(); ++j) {
    for (Index i = j + 1; i < a.rows(); ++i) {
      if (a(i, j) == 0) continue;
      const Rotation rotate(a(j, j), a(i, j));
      for (Index k = j; k < a.columns(); ++k) rotate(a(j, k), a(i, k));
      rotate(b[j], b[i]);
      a(i, j) = 0;
    }
  }
}

void decompose(const Matrix& a, SingularValues& result) {
  const Eigen::JacobiSVD<Eigen::MatrixXd, Eigen::NoQRPreconditioner> svd(
      view(a), Eigen::ComputeFullU | Eigen::ComputeFullV);
  result.left = result.right = a;
  view(result.left) = svd.matrixU();
  view(result.right) = svd.matrixV();
  result.values.assign(svd.singularValues().begin(), svd.singularValues().end());
}

Vector symmetric_eigenvalues(const Matrix& a, Index size) {
  if (size == 0) return {};
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(view(a).topLeftCorner(size, size),
                                                              Eigen::EigenvaluesOnly);
  return {solver.eigenvalues().begin(), solver.eigenvalues().end()};
}

Vector tridiagonal_eigenvalues(const Vector& diagonal, const Vector& below) {
  if (diagonal.empty()) return {};
  Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver;
  solver.computeFromTridiagonal(view(diagonal), view(below), Eigen::EigenvaluesOnly);
  return {solver.eigenvalues().begin(), solver.eigenvalues().end()};
}

}  // namespace pyident
