#include "numerics/arrow.hpp"

namespace pyident {
namespace {

// Similarity transformations of a symmetric matrix with a border and a band, of which only the
// lower triangle is kept (Schwarz 1968).
struct BandReduction {
  Matrix& a;
  Index border;
  Index band;

  // Zeros a(row, column) by rotating that row with the one above. The entry that this puts below
  // the band is chased out at the bottom.
  void annihilate(Index row, Index column) const {
    const Index n = a.rows();
    for (Index full = border; row < n && a(row, column) != 0; full = 0) {
      const Index above = row - 1;
      const Rotation rotate(a(above, column), a(row, column));
      for (Index j = column; j < full; ++j) rotate(a(above, j), a(row, j));
      for (Index j = std::max(full, above - band); j < above; ++j) rotate(a(above, j), a(row, j));
      double mirror = a(row, above);
      rotate(a(above, above), a(row, above));
      rotate(mirror, a(row, row));
      rotate(a(above, above), mirror);
      rotate(a(row, above), a(row, row));
      for (Index i = row + 1; i < std::min(n, row + band + 1); ++i) rotate(a(i, above), a(i, row));
      a(row, column) = 0;
      column = above;
      row += band;
    }
  }
};

}  // namespace

void Arrow::assign_upper(const Matrix& a) {
  clear(a.columns());
  for (Index j = 0; j < a.columns(); ++j) {
    std::ranges::copy(a.column(j).first(j + 1), append(0, j + 1).begin());
  }
}

Matrix Arrow::full() const {
  Matrix a;
  a.assign(rows_, columns(), 0);
  for (Index j = 0; j < columns(); ++j) std::ranges::copy(column(j), &a(first(j), j));
  return a;
}

void Arrow::outer_product(Index count, Matrix& product) const {
  product.assign(rows_, rows_, 0);
  for (Index j = 0; j < count; ++j) {
    for (Index i = first(j); i < end(j); ++i) {
      add(j, (*this)(i, j), {&product(0, i), static_cast<std::size_t>(rows_)});
    }
  }
}

void Arrow::invert(Arrow& inverse) const {
  inverse = *this;
  for (Index j = 0; j < columns(); ++j) {
    const std::span<double> x = inverse.column(j);
    for (Index i = 0; double& entry : x) entry = ++i == std::ssize(x) ? 1 : 0;
    solve(x, first(j));
  }
}

Vector arrow_eigenvalues(Matrix a, Index border, Index largest_block) {
  const Index n = a.rows();
  const Index band = border + std::max<Index>(largest_block - 1, 1);
  // The border becomes a triangle, from the bottom up, and so part of the band.
  for (Index top = n - 1; top > border; --top) {
    for (Index j = 0; j < border; ++j) BandReduction{a, border, band}.annihilate(top + j, j);
  }
  Vector diagonal(n);
  Vector below(std::max<Index>(n - 1, 0));
  for (Index j = 0; j < n; ++j) {
    for (Index i = j + band; i > j + 1; --i) BandReduction{a, 0, band}.annihilate(i, j);
    diagonal[j] = a(j, j);
    if (j + 1 < n) below[j] = a(j + 1, j);
  }
  return tridiagonal_eigenvalues(diagonal, below);
}

}  // namespace pyident
