// The largest eigenvalue of a small positive semidefinite matrix, to round-off. It costs a fraction
// of the whole spectrum, and is asked for millions of times.
#pragma once

#include "numerics/matrix.hpp"

namespace pyident::subsets {

class LargestEigenvalue {
 public:
  explicit LargestEigenvalue(Index largest_size);

  // Of the leading `size` rows and columns. Both triangles are read.
  double operator()(const Matrix& a, Index size);

 private:
  [[nodiscard]] double largest_root(Index size) const;

  Buffer work_;
  Vector diagonal_;
  Vector off_diagonal_;  // squared
};

}  // namespace pyident::subsets
