// γ of one subset, and of all of them.
//
// With A = QR, γ² is the largest eigenvalue of R⁻ᵀR⁻¹. Unlike the smallest one of AᵀA it is well
// conditioned, and the matrix only gains a border when a column joins.
#pragma once

#include "subsets/eigenvalue.hpp"
#include "subsets/elimination.hpp"

namespace pyident::subsets {

class Collinearity {
 public:
  Collinearity(const Columns& columns, Index largest_size, Budget& budget);

  double of(const Subset& subset);

  // by_size[k - 1] gets the subsets of size k in lexical order. It comes filled with infinity.
  void of_all(std::span<const std::span<double>> by_size);

 private:
  bool border(const Candidate& candidate);
  double gamma(Index size);
  void visit(Rest candidates, std::span<double*> next);

  Columns columns_;
  Elimination elimination_;
  LargestEigenvalue largest_eigenvalue_;
  Matrix inverse_;
  Matrix product_;
};

}  // namespace pyident::subsets
