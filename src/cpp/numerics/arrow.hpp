// A matrix of which each column holds one range of rows. Columns of the same block share their rows
// with no other block, and those of the border may reach all rows. That is the shape of R and R⁻¹
// where groups of experiments have parameters of their own. A full matrix is all border.
#pragma once

#include <algorithm>

#include "numerics/matrix.hpp"

namespace pyident {

inline constexpr Index kBorder = -1;

class Arrow {
 public:
  // Leaves no columns, and keeps the storage.
  void clear(Index rows) {
    rows_ = rows;
    border_ = used_ = 0;
    ranges_.clear();
  }
  // Adds a column over the rows [first, end), for the caller to fill.
  std::span<double> append(Index first, Index end, Index block = kBorder) {
    ranges_.push_back({first, end, block, used_ - first});
    used_ += end - first;
    border_ += block == kBorder ? 1 : 0;
    if (std::ssize(values_) < used_) values_.resize(2 * used_);
    return column(columns() - 1);
  }
  // The upper triangle of the leading square.
  void assign_upper(const Matrix& a);

  [[nodiscard]] Index rows() const { return rows_; }
  [[nodiscard]] Index columns() const { return std::ssize(ranges_); }
  [[nodiscard]] Index border_columns() const { return border_; }
  [[nodiscard]] bool has_blocks() const { return border_ < columns(); }
  [[nodiscard]] Index first(Index j) const { return ranges_[j].first; }
  [[nodiscard]] Index end(Index j) const { return ranges_[j].end; }
  [[nodiscard]] Index block(Index j) const { return ranges_[j].block; }

  // Row i must be within the column's range.
  double& operator()(Index i, Index j) { return values_[ranges_[j].row_0_at + i]; }
  double operator()(Index i, Index j) const { return values_[ranges_[j].row_0_at + i]; }
  std::span<double> column(Index j) { return {values_.data() + at(j), length(j)}; }
  [[nodiscard]] std::span<const double> column(Index j) const {
    return {values_.data() + at(j), length(j)};
  }
  [[nodiscard]] double squared_norm() const {
    return pyident::dot(std::span(values_).first(used_), values_);
  }
  [[nodiscard]] double norm(Index j) const { return std::sqrt(pyident::dot(column(j), column(j))); }
  // Of column j and x, which has all rows.
  [[nodiscard]] double dot(Index j, std::span<const double> x) const {
    return pyident::dot(column(j), x.subspan(first(j)));
  }
  // y += factor · column j
  void add(Index j, double factor, std::span<double> y) const {
    for (Index i = first(j); const double entry : column(j)) y[i++] += factor * entry;
  }
  void multiply(std::span<const double> x, Vector& y) const {
    y.assign(rows_, 0);
    for (Index j = 0; j < columns(); ++j) add(j, x[j], y);
  }
  [[nodiscard]] Matrix full() const;
  // product = A·Aᵀ, with the first `count` columns as A.
  void outer_product(Index count, Matrix& product) const;

  // The rest is for an upper triangle with the border last.

  // Calls visit(j) for the columns that reach row i, in order.
  template <class Visit>
  void for_row(Index i, Visit visit) const {
    const Index border = columns() - border_;
    for (Index j = i; j < border && first(j) <= i; ++j) visit(j);
    for (Index j = std::max(i, border); j < columns(); ++j) visit(j);
  }
  // x becomes R⁻¹·x. It holds the rows from `top` on, and the result must be zero elsewhere.
  void solve(std::span<double> x, Index top = 0) const {
    for (Index j = top + std::ssize(x) - 1; j >= top; --j) {
      const double known = x[j - top] /= (*this)(j, j);
      for (Index i = first(j); i < j; ++i) x[i - top] -= known * (*this)(i, j);
    }
  }
  void invert(Arrow& inverse) const;

 private:
  struct Range {
    Index first;
    Index end;
    Index block;
    Index row_0_at;
  };
  [[nodiscard]] Index at(Index j) const { return ranges_[j].row_0_at + first(j); }
  [[nodiscard]] std::size_t length(Index j) const { return end(j) - first(j); }

  Index rows_ = 0;
  Index border_ = 0;
  Index used_ = 0;
  std::vector<Range> ranges_;
  Vector values_;
};

// In rising order. The matrix is symmetric, and its first `border` rows and columns may be full.
// The others are block diagonal, with blocks of at most `largest_block`. It takes O(n²) work.
Vector arrow_eigenvalues(Matrix a, Index border, Index largest_block);

}  // namespace pyident
