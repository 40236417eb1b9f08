// The Newton matrix of a large model, in Eigen's approximate minimum degree order of its pattern.
// Pivots on the diagonal nearly always serve, and the pattern of the factors is then known
// beforehand. Else Eigen's SparseLU chooses them, and its factors are copied into rows.
#include <algorithm>
#include <cmath>
#include <numeric>
#include <set>
#include <utility>

#include "integrate/newton_matrix.hpp"
#include "numerics/eigen.hpp"
// After numerics/eigen.hpp, which configures Eigen.
#include <Eigen/OrderingMethods>
#include <Eigen/SparseLU>

namespace pyident {
namespace {

using SparseMatrix = Eigen::SparseMatrix<double>;
// The diagonal stays the pivot down to this share of its column, as in the dense matrix.
constexpr double kPivotShare = 0.1;
// The terms that elimination takes from a diagonal entry may be so many times its size. Unlike a
// comparison within a column, that does not depend on units. It costs four digits at most.
constexpr double kMostGrowth = 1e4;

}  // namespace

struct NewtonMatrix::Sparse {
  explicit Sparse(const Function& rhs) : pattern(&rhs) {
    const auto with_places = [&rhs](const Eigen::VectorXi& at) {
      std::vector<Eigen::Triplet<double>> entries;
      for (int i = 0; i < rhs.size; ++i) {
        entries.emplace_back(at[i], at[i], 1);
        for (int e = rhs.row_start[i]; e < rhs.row_start[i + 1]; ++e) {
          entries.emplace_back(at[i], at[rhs.state[e]], 1);
        }
      }
      SparseMatrix made(rhs.size, rhs.size);
      made.setFromTriplets(entries.begin(), entries.end());
      return made;
    };
    Eigen::PermutationMatrix<Eigen::Dynamic> order(rhs.size);
    order.setIdentity();
    Eigen::AMDOrdering<int>()(with_places(order.indices()), order);
    place = Eigen::PermutationMatrix<Eigen::Dynamic>(order.inverse()).indices();
    matrix = with_places(place);
    const auto entry_of = [this](int i, int j) {
      return &matrix.coeffRef(place[i], place[j]) - matrix.valuePtr();
    };
    for (int i = 0; i < rhs.size; ++i) {
      diagonal.push_back(entry_of(i, i));
      for (int e = rhs.row_start[i]; e < rhs.row_start[i + 1]; ++e) {
        entry.push_back(entry_of(i, rhs.state[e]));
      }
    }
    lu.isSymmetric(true);
    lu.setPivotThreshold(kPivotShare);
    lu.analyzePattern(matrix);
    state_at.assign(order.indices().begin(), order.indices().end());
    find_fill();
  }

  // The pattern of L and U, laid out as NewtonMatrix has them.
  void find_fill() {
    const Function& rhs = *pattern;
    std::vector<std::vector<int>> passes(2 * rhs.size);
    const auto upper = [&](Index k) -> auto& { return passes[2 * rhs.size - 1 - k]; };
    for (int k = 0; k < rhs.size; ++k) {
      std::set<int> places;
      for (int e = rhs.row_start[state_at[k]]; e < rhs.row_start[state_at[k] + 1]; ++e) {
        places.insert(place[rhs.state[e]]);
      }
      // A row above adds only places after its own, which the loop has yet to reach.
      for (const int j : places) {
        if (j != k) (j < k ? passes[k] : upper(k)).push_back(j);
        if (j < k) places.insert(upper(j).begin(), upper(j).end());
      }
    }
    factor_start = {0};
    for (const auto& pass : passes) {
      for (const int j : pass) factor_column.push_back(static_cast<int>(state_at[j]));
      factor_start.push_back(static_cast<int>(factor_column.size()));
    }
  }

  // Doolittle's elimination, row by row. Returns whether the diagonal has served.
  bool eliminate(const double* partials, double gamma, Vector& value, Vector& inverse_pivot) {
    const Function& rhs = *pattern;
    const Index last = 2 * rhs.size - 1;
    const int* column = factor_column.data();
    value.resize(factor_column.size());
    inverse_pivot.resize(rhs.size);
    row.assign(rhs.size, 0);
    for (Index k = 0; k < rhs.size; ++k) {
      const Index i = state_at[k];
      for (Index e = rhs.row_start[i]; e < rhs.row_start[i + 1]; ++e) {
        if (std::abs(partials[e]) < kSteepest) row[rhs.state[e]] = -gamma * partials[e];
      }
      const double most = kMostGrowth * (1 + std::abs(row[i]));
      row[i] += 1;
      for (Index e = factor_start[k]; e < factor_start[k + 1]; ++e) {
        const Index above = place[column[e]];
        const double multiplier = value[e] =
            std::exchange(row[column[e]], 0) * inverse_pivot[above];
        if (multiplier == 0) continue;
        for (Index u = factor_start[last - above]; u < factor_start[last - above + 1]; ++u) {
          row[column[u]] -= multiplier * value[u];
        }
        if (!(std::abs(row[i]) < most)) return false;
      }
      inverse_pivot[k] = 1 / std::exchange(row[i], 0);
      if (!std::isfinite(inverse_pivot[k])) return false;
      for (Index u = factor_start[last - k]; u < factor_start[last - k + 1]; ++u) {
        value[u] = std::exchange(row[column[u]], 0);
      }
    }
    return view(value).allFinite();
  }

  // Each row in its own units, by a power of 2. A state whose rate depends on none gets the
  // smallest by far, so that it keeps its own row, and a constant one stays exact.
  void fill(const double* partials, double gamma, const double* units) {
    const Function& rhs = *pattern;
    const double least = units == nullptr ? 1 : *std::min_element(units, units + rhs.size);
    unit.resize(rhs.size);
    matrix.coeffs().setZero();
    for (Index i = 0; i < rhs.size; ++i) {
      const bool is_alone = rhs.row_start[i] == rhs.row_start[i + 1];
      const double own = is_alone ? 1e-20 * least : units == nullptr ? 1 : units[i];
      unit[i] = std::exp2(std::logb(std::clamp(own, 1e-280, 1e280)));
      matrix.valuePtr()[diagonal[i]] = 1 / unit[i];
      for (Index e = rhs.row_start[i]; e < rhs.row_start[i + 1]; ++e) {
        // As in the dense matrix, an infinite derivative is left out.
        if (!(std::abs(partials[e]) < kSteepest)) continue;
        matrix.valuePtr()[entry[e]] -= gamma * partials[e] / unit[i];
      }
    }
  }

  // Calls visit(row, column, value) for the nonzeros of U, and those of L below the diagonal.
  template <class Visit>
  void for_each_factor(Visit visit) const {
    const auto factors = lu.matrixU();
    for (Index j = 0; j < matrix.cols(); ++j) {
      using Supernodes = std::remove_cvref_t<decltype(factors.m_mapL)>;
      using Rest = std::remove_cvref_t<decltype(factors.m_mapU)>;
      for (typename Supernodes::InnerIterator each(factors.m_mapL, j); each; ++each) {
        if (each.value() != 0) visit(each.row(), j, each.value());
      }
      for (typename Rest::InnerIterator each(factors.m_mapU, j); each; ++each) {
        if (each.value() != 0) visit(each.row(), j, each.value());
      }
    }
  }

  const Function* pattern;
  Eigen::VectorXi place;  // of each state in the order
  std::vector<Index> state_at;
  std::vector<int> factor_start;
  std::vector<int> factor_column;
  Vector row;  // by state
  SparseMatrix matrix;
  std::vector<Index> diagonal;  // among the values of `matrix`
  std::vector<Index> entry;     // likewise, for each nonzero of ∂f/∂x
  Vector unit;
  std::vector<int> next;
  Eigen::SparseLU<SparseMatrix, Eigen::NaturalOrdering<int>> lu;
};

bool NewtonMatrix::factorise_sparse(const Function& rhs, const double* d, double gamma,
                                    const double* units) {
  if (!sparse_ || sparse_->pattern != &rhs) sparse_ = std::make_shared<Sparse>(rhs);
  Sparse& s = *sparse_;
  const Index n = size_;
  if (s.eliminate(d + n, gamma, value_, inverse_pivot_)) {
    row_order_ = column_order_ = s.state_at;
    start_ = s.factor_start;
    column_ = s.factor_column;
    return true;
  }
  s.fill(d + n, gamma, units);
  if (!s.matrix.coeffs().allFinite()) return false;
  s.lu.factorize(s.matrix);
  if (s.lu.info() != Eigen::Success) return false;

  row_order_.resize(n);
  column_order_.resize(n);
  for (Index i = 0; i < n; ++i) {
    const bool is_ordered = s.lu.colsPermutation().size() > 0;
    row_order_[s.lu.rowsPermutation().indices()[s.place[i]]] = i;
    column_order_[is_ordered ? s.lu.colsPermutation().indices()[s.place[i]] : s.place[i]] = i;
  }
  const auto pass_of = [n](Index i, Index j) { return j < i ? i : 2 * n - 1 - i; };
  start_.assign(2 * n + 1, 0);
  s.for_each_factor([&](Index i, Index j, double) { start_[pass_of(i, j) + 1] += i != j ? 1 : 0; });
  std::partial_sum(start_.begin(), start_.end(), start_.begin());
  s.next = start_;
  column_.resize(start_.back());
  value_.resize(start_.back());
  inverse_pivot_.assign(n, kInfinity);
  s.for_each_factor([&](Index i, Index j, double scaled) {
    const double unit = s.unit[row_order_[i]];
    if (i == j) {
      inverse_pivot_[i] = 1 / (scaled * unit);
      return;
    }
    const int at = s.next[pass_of(i, j)]++;
    column_[at] = static_cast<int>(column_order_[j]);
    value_[at] = j < i ? scaled * unit / s.unit[row_order_[j]] : scaled * unit;
  });
  return view(inverse_pivot_).allFinite();
}

}  // namespace pyident
