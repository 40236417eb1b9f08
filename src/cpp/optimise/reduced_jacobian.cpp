#include "optimise/reduced_jacobian.hpp"

#include <algorithm>

namespace pyident {

void ReducedJacobian::reduce(const Point& point, double rank_tolerance) {
  const Index p = std::ssize(point.theta);
  const Index m = size();
  const bool triangular = m == p && std::ranges::is_sorted(moving);
  Matrix& tall = triangular ? factor : inverse;
  tall.reshape(p, m);
  for (Index k = 0; k < m; ++k) {
    const double scale = 1 / column_norms[moving[k]];
    for (Index i = 0; i < p; ++i) tall(i, k) = point.factor(i, moving[k]) * scale;
  }
  projection = point.projection;
  if (!triangular) {
    triangularise(tall, projection);
    projection.resize(m);
    factor.reshape(m, m);
    for (Index k = 0; k < m; ++k) std::copy_n(&tall(0, k), m, &factor(0, k));
  }

  // The Frobenius norm of the inverse bounds the smallest singular value from below.
  invert_upper(factor, inverse);
  const std::span<const double> entries(inverse.data(), m * m);
  rank = m;
  if (dot(entries, entries) * square(rank_tolerance) < 1) return;
  decompose(factor, singular_);
  for (; rank > 0 && !(singular_.values[rank - 1] > rank_tolerance); --rank) {
    const auto unresolved = singular_.left.column(rank - 1);
    const double share = dot(unresolved, projection);
    for (Index i = 0; i < m; ++i) projection[i] -= share * unresolved[i];
  }
  if (full_rank()) return;
  inverse = singular_.right;
  for (Index i = 0; i < m * rank; ++i) inverse.data()[i] /= singular_.values[i / m];
}

}  // namespace pyident
