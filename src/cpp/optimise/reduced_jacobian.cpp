#include "optimise/reduced_jacobian.hpp"

#include <algorithm>

namespace pyident {
namespace {

// The end of the block that starts at column `first`.
template <class BlockOf>
Index end_of_block(Index first, Index count, BlockOf block_of) {
  Index end = first;
  while (end < count && block_of(end) == block_of(first)) ++end;
  return end;
}

std::span<double> column_of(Matrix& a, Index j) {
  return {a.data() + j * a.rows(), static_cast<std::size_t>(a.rows())};
}

}  // namespace

void ReducedJacobian::reduce(const Point& point, double rank_tolerance) {
  const Arrow& whole = point.factor;
  const Index m = size();
  bool triangular = m == whole.columns() && !whole.has_blocks();
  for (Index k = 0; k < m && triangular; ++k) triangular = moving[k] == k;
  projection = point.projection;
  if (triangular) {
    factor = whole;
    for (Index k = 0; k < m; ++k) {
      for (const double scale = 1 / column_norms[k]; double& entry : factor.column(k))
        entry *= scale;
    }
  } else {
    factor.clear(m);
    select_columns(whole);
  }

  // The Frobenius norm of the inverse bounds the smallest singular value from below.
  factor.invert(inverse);
  rank = m;
  if (!(inverse.squared_norm() * square(rank_tolerance) < 1)) reveal_rank(rank_tolerance);
}

// Each block keeps a row for each of its columns, and leaves the others to the border.
void ReducedJacobian::select_columns(const Arrow& whole) {
  const Index m = size();
  const auto block_of = [&](Index k) { return whole.block(moving[k]); };
  const Index border = std::ranges::count(moving, kBorder, [&](Index j) { return whole.block(j); });
  const Index inner = m - border;
  Matrix& tall = tall_;
  tall.assign(whole.rows(), border, 0);
  for (Index c = 0; c < border; ++c) {
    whole.add(moving[inner + c], 1 / column_norms[moving[inner + c]], column_of(tall, c));
  }
  rest_ = projection;
  projection.resize(m);
  edge_.reshape(inner, border);
  for (Index first = 0, end = 0; first < inner; first = end) {
    end = end_of_block(first, inner, block_of);
    const Index own = end - first;
    const Index top = whole.first(moving[first]);
    Index rows = 0;
    for (Index k = first; k < end; ++k) rows = std::max(rows, whole.end(moving[k]) - top);
    small_.assign(rows, own + border, 0);
    for (Index k = 0; k < own; ++k) {
      const Index j = moving[first + k];
      for (Index i = top; i < whole.end(j); ++i) small_(i - top, k) = whole(i, j) / column_norms[j];
    }
    for (Index c = 0; c < border; ++c) std::copy_n(&tall(top, c), rows, &small_(0, own + c));
    right_.assign(rest_.begin() + top, rest_.begin() + top + rows);
    triangularise(small_, right_);
    for (Index i = 0; i < rows; ++i) {
      for (Index c = 0; c < border; ++c) {
        tall(top + i, c) = i < own ? 0 : small_(i, own + c);
        if (i < own) edge_(first + i, c) = small_(i, own + c);
      }
      rest_[top + i] = i < own ? 0 : right_[i];
      if (i >= own) continue;
      projection[first + i] = right_[i];
      std::copy_n(&small_(0, i), i + 1,
                  factor.append(first, first + i + 1, block_of(first)).data());
    }
  }
  triangularise(tall, rest_);
  for (Index c = 0; c < border; ++c) {
    const std::span<double> column = factor.append(0, inner + c + 1);
    std::copy_n(&tall(0, c), c + 1, std::ranges::copy(edge_.column(c), column.begin()).out);
    projection[inner + c] = rest_[c];
  }
}

// With R = [D B; 0 C], each block of D is decomposed by itself. What is left to the border are the
// directions W = [-D⁺B; I], whose images R·W no block can reach. Without blocks, this is one SVD.
void ReducedJacobian::reveal_rank(double tolerance) {
  const Index m = size();
  const Index border = factor.border_columns();
  const Index inner = m - border;
  Matrix& images = tall_;
  Matrix& directions = edge_;
  images.assign(m, border, 0);
  directions.assign(m, border, 0);
  for (Index c = 0; c < border; ++c) {
    factor.add(inner + c, 1, column_of(images, c));
    directions(inner + c, c) = 1;
  }
  resolved_.clear(m);
  unresolved_.clear(m);
  Vector reached(m);
  rest_ = projection;

  for (Index first = 0, end = 0; first < inner; first = end) {
    end = end_of_block(first, inner, [this](Index k) { return factor.block(k); });
    const Index own = end - first;
    small_.assign(own, own, 0);
    for (Index k = 0; k < own; ++k) std::ranges::copy(factor.column(first + k), &small_(0, k));
    decompose(small_, singular_);
    for (Index k = 0; k < own; ++k) {
      const bool seen = singular_.values[k] > tolerance;
      const auto left = singular_.left.column(k);
      const auto column = (seen ? resolved_ : unresolved_).append(first, end, factor.block(first));
      for (Index i = 0; i < own; ++i) {
        column[i] = singular_.right(i, k) / (seen ? singular_.values[k] : 1);
      }
      for (Index c = 0; c <= border && seen; ++c) {
        const auto image = (c < border ? column_of(images, c) : std::span(rest_)).subspan(first);
        const double share = dot(left, image);
        for (Index i = 0; i < own; ++i) {
          image[i] -= share * left[i];
          if (c < border) directions(first + i, c) -= share * column[i];
          if (c == border) reached[first + i] += share * left[i];
        }
      }
    }
  }
  if (border > 0) reveal_border(tolerance, reached);

  rank = resolved_.columns();
  if (full_rank()) return;
  projection = reached;
  std::swap(inverse, resolved_);
  for (Index k = 0; k < unresolved_.columns(); ++k) {
    const auto column =
        inverse.append(unresolved_.first(k), unresolved_.end(k), unresolved_.block(k));
    std::ranges::copy(unresolved_.column(k), column.begin());
  }
}

// The SVD of the images, once the directions have been made orthonormal.
void ReducedJacobian::reveal_border(double tolerance, Vector& reached) {
  const Index m = size();
  const Index border = factor.border_columns();
  Matrix& images = tall_;
  Matrix& directions = edge_;
  const auto subtract = [&](Matrix& a, Index c, Index before, double share) {
    for (Index i = 0; i < m; ++i) a(i, c) -= share * a(i, before);
  };
  for (Index c = 0; c < border && factor.has_blocks(); ++c) {
    for (Index before = 0; before < c; ++before) {
      const double share = dot(directions.column(before), directions.column(c));
      for (Matrix* each : {&images, &directions}) subtract(*each, c, before, share);
    }
    const double length = std::sqrt(dot(directions.column(c), directions.column(c)));
    for (Matrix* each : {&images, &directions}) {
      for (double& entry : column_of(*each, c)) entry /= length;
    }
  }
  Matrix triangle = images;
  triangularise(triangle, rest_);
  small_.reshape(border, border);
  for (Index c = 0; c < border; ++c) std::copy_n(&triangle(0, c), border, &small_(0, c));
  decompose(small_, singular_);
  for (Index k = 0; k < border; ++k) {
    const bool seen = singular_.values[k] > tolerance;
    const auto column = (seen ? resolved_ : unresolved_).append(0, m);
    const double share = seen ? dot(singular_.left.column(k), rest_) : 0;
    std::ranges::fill(column, 0);
    for (Index c = 0; c < border; ++c) {
      const double weight = singular_.right(c, k) / (seen ? singular_.values[k] : 1);
      for (Index i = 0; i < m; ++i) {
        column[i] += weight * directions(i, c);
        reached[i] += share * weight * images(i, c);
      }
    }
  }
}

}  // namespace pyident
