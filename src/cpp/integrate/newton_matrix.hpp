// The matrix I - γ·∂f/∂x of an implicit step. States and sensitivities share it, so it is
// factorised once and solved for all columns of z together.
#pragma once

#include <memory>

#include "model/function.hpp"

namespace pyident {

class NewtonMatrix {
 public:
  // `d` is the result of rhs.derivative. Returns false for a singular matrix. Pivots are compared
  // in the `units` of their rows, if given: else a large state leaks round-off into a small one.
  bool factorise(const Function& rhs, const double* d, double gamma, const double* units = nullptr);
  // x and b are [state][column], and do not overlap.
  void solve(const double* b, double* x, Index columns) const;

 private:
  bool factorise_dense(const Function& rhs, const double* d, double gamma, const double* units);
  void compress();
  // In newton_matrix_sparse.cpp.
  struct Sparse;
  bool factorise_sparse(const Function& rhs, const double* d, double gamma, const double* units);

  Index size_ = 0;
  Vector dense_;  // L and U, by rows
  std::shared_ptr<Sparse> sparse_;
  // The equation and the state of each pivot.
  std::vector<Index> row_order_;
  std::vector<Index> column_order_;
  // Their nonzeros: the rows of L from the top, then the rows of U from the bottom.
  std::vector<int> start_;
  std::vector<int> column_;  // as a state
  Vector value_;
  Vector inverse_pivot_;
};

}  // namespace pyident
