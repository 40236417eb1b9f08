#include "integrate/newton_matrix.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace pyident {
namespace {

// The diagonal stays the pivot unless another entry is this much larger, which keeps L and U
// sparse. It is the usual threshold of 0.1 (Duff, Erisman and Reid, on threshold pivoting).
constexpr double kPivotRatio = 10;
// With more states, the sparse factorisation is the faster one.
constexpr Index kMostForDense = 100;

struct Factors {
  Index size;
  const Index* row_order;
  const Index* column_order;
  const int* start;
  const int* column;
  const double* value;
  const double* inverse_pivot;
};

template <Index Group>
PYIDENT_INLINE void substitute_group(const Factors& f, const double* b, double* x, Index columns) {
  for (Index pass = 0; pass < 2 * f.size; ++pass) {
    const bool forward = pass < f.size;
    const Index row = forward ? pass : 2 * f.size - 1 - pass;
    double* target = x + f.column_order[row] * columns;
    const double* source = forward ? b + f.row_order[row] * columns : target;
    const double scale = forward ? 1 : f.inverse_pivot[row];
    for (Index c = 0; c < columns; c += Group) {
      double sum[Group];
#pragma omp simd
      for (Index l = 0; l < Group; ++l) sum[l] = source[c + l];
      for (Index e = f.start[pass]; e < f.start[pass + 1]; ++e) {
        const double* known = x + f.column[e] * columns + c;
#pragma omp simd
        for (Index l = 0; l < Group; ++l) sum[l] -= f.value[e] * known[l];
      }
#pragma omp simd
      for (Index l = 0; l < Group; ++l) target[c + l] = scale * sum[l];
    }
  }
}

PYIDENT_VECTORISED void substitute(const Factors& f, const double* b, double* x, Index columns) {
  columns == 1 ? substitute_group<1>(f, b, x, 1) : substitute_group<kColumnGroup>(f, b, x, columns);
}

}  // namespace

bool NewtonMatrix::factorise(const Function& rhs, const double* d, double gamma,
                             const double* units) {
  size_ = rhs.size;
  return size_ <= kMostForDense ? factorise_dense(rhs, d, gamma, units)
                                : factorise_sparse(rhs, d, gamma, units);
}

bool NewtonMatrix::factorise_dense(const Function& rhs, const double* d, double gamma,
                                   const double* units) {
  const Index n = size_;
  dense_.assign(n * n, 0);
  const auto row = [&](Index i) { return dense_.data() + i * n; };
  for (Index i = 0; i < n; ++i) {
    row(i)[i] = 1;
    for (Index e = rhs.row_start[i]; e < rhs.row_start[i + 1]; ++e) {
      // An infinite derivative would freeze Newton's iteration, which would then seem converged.
      if (std::abs(d[n + e]) < kSteepest) row(i)[rhs.state[e]] -= gamma * d[n + e];
    }
  }
  row_order_.resize(n);
  std::iota(row_order_.begin(), row_order_.end(), 0);
  column_order_ = row_order_;
  inverse_pivot_.resize(n);
  const auto size = [&](Index i, Index k) {
    return units == nullptr ? std::abs(row(i)[k]) : std::abs(row(i)[k]) / units[row_order_[i]];
  };
  for (Index k = 0; k < n; ++k) {
    Index pivot = k;
    double largest = kPivotRatio * size(k, k);
    // A state whose rate depends on none keeps its own row, so that a constant one stays exact.
    const bool is_alone = rhs.row_start[k] == rhs.row_start[k + 1];
    for (Index i = k + 1; i < n && !is_alone; ++i) {
      if (row(i)[k] == 0 || size(i, k) <= largest) continue;
      largest = size(i, k);
      pivot = i;
    }
    if (pivot != k) {
      std::swap_ranges(row(k), row(k + 1), row(pivot));
      std::swap(row_order_[k], row_order_[pivot]);
    }
    inverse_pivot_[k] = 1 / row(k)[k];
    if (!std::isfinite(inverse_pivot_[k])) return false;
    for (Index i = k + 1; i < n; ++i) {
      if (row(i)[k] == 0) continue;
      const double multiplier = row(i)[k] *= inverse_pivot_[k];
      for (Index j = k + 1; j < n; ++j) row(i)[j] -= multiplier * row(k)[j];
    }
  }
  compress();
  return true;
}

void NewtonMatrix::compress() {
  start_.assign(1, 0);
  column_.clear();
  value_.clear();
  const auto keep = [&](Index i, Index from, Index to) {
    for (Index j = from; j < to; ++j) {
      if (dense_[i * size_ + j] == 0) continue;
      column_.push_back(static_cast<int>(j));
      value_.push_back(dense_[i * size_ + j]);
    }
    start_.push_back(static_cast<int>(value_.size()));
  };
  for (Index i = 0; i < size_; ++i) keep(i, 0, i);
  for (Index i = size_ - 1; i >= 0; --i) keep(i, i + 1, size_);
}

void NewtonMatrix::solve(const double* b, double* x, Index columns) const {
  substitute({size_, row_order_.data(), column_order_.data(), start_.data(), column_.data(),
              value_.data(), inverse_pivot_.data()},
             b, x, columns);
}

}  // namespace pyident
