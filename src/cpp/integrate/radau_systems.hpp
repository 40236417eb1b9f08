// The linear systems of a Radau step. Both have the matrix kDerivative ⊗ I - h·∂f/∂x, and differ in
// whether the stages share one Jacobian. `d` is always the result of System::stage_rhs.derivative.
#pragma once

#include <cmath>

#include "integrate/radau_tableau.hpp"
#include "integrate/sparse_lu.hpp"

namespace pyident::radau {

// Σ a[j · a_stride] · b[j · b_stride] over the stages, in two halves whose latencies overlap.
PYIDENT_INLINE double stage_dot(const double* a, Index a_stride, const double* b, Index b_stride) {
  double even = a[0] * b[0];
  double odd = a[a_stride] * b[b_stride];
#pragma GCC unroll 4
  for (Index j = 2; j < kStages; j += 2) {
    even += a[j * a_stride] * b[j * b_stride];
    odd += a[(j + 1) * a_stride] * b[(j + 1) * b_stride];
  }
  return even + odd;
}

// Entry i of block · x.
PYIDENT_INLINE double product(const StageMatrix& block, const double* x, Index i) {
  double even = block[0][i] * x[0];
  double odd = block[1][i] * x[1];
#pragma GCC unroll 4
  for (Index j = 2; j < kStages; j += 2) {
    even += block[j][i] * x[j];
    odd += block[j + 1][i] * x[j + 1];
  }
  return even + odd;
}

// With one Jacobian, the system falls apart in the eigenbasis into kPairs complex ones of the size
// of the model, which are solved side by side.
struct SharedJacobian {
  static constexpr Index kSize = kStages;  // of an entry
  const LuPattern& pattern;
  double* factors;
  const double* jacobian = nullptr;  // of one stage, so with a stride of kStages
  double step = 0;

  PYIDENT_INLINE void load(Index e, bool is_pivot) const {
    static constexpr Stages kOne = {1, 1, 1, 1};
    const Index source = pattern.entries[e].source;
    const double partial = source < 0 ? 0 : jacobian[source * kStages];
    // An infinite derivative would freeze Newton's iteration, which would then seem converged.
    const double value = std::abs(partial) < kSteepest ? step * partial : 0;
    const double share = is_pivot ? 1 : 0;
    double* entry = at(e);
#pragma omp simd
    for (Index l = 0; l < kStages; ++l) entry[l] = share * kEigenvalues[l] - value * kOne[l];
  }
  PYIDENT_INLINE void update(LuPattern::Update u) const {
    subtract_product(at(u.target), at(u.lower), at(u.upper));
  }
  PYIDENT_INLINE void invert(Index e) const {
    double* entry = at(e);
#pragma omp simd
    for (Index l = 0; l < kPairs; ++l) {
      const double inverse = 1 / (entry[l] * entry[l] + entry[l + kPairs] * entry[l + kPairs]);
      entry[l] *= inverse;
      entry[l + kPairs] *= -inverse;
    }
  }
  PYIDENT_INLINE void divide(Index e, Index pivot) const { multiply(at(e), at(pivot)); }

  // In place, on x[state][kStages] in the eigenbasis.
  PYIDENT_INLINE void solve(double* x) const {
    const auto of_column = [&](Index e) { return x + pattern.entries[e].state * kStages; };
    for (const LuPattern::Row& row : pattern.rows) {
      double* own = x + row.state * kStages;
      alignas(64) double sum[kStages];
      copy(own, sum);
      for (Index e = row.first; e < row.pivot; ++e) subtract_product(sum, at(e), of_column(e));
      multiply(sum, at(row.pivot));
      copy(sum, own);
    }
    for (auto row = pattern.rows.rbegin(); row != pattern.rows.rend(); ++row) {
      for (Index e = row->end - 1; e > row->pivot; --e) {
        subtract_product(x + row->state * kStages, at(e), of_column(e));
      }
    }
  }

  PYIDENT_INLINE static void copy(const double* from, double* to) {
#pragma omp simd
    for (Index l = 0; l < kPairs; ++l) {
      to[l] = from[l];
      to[l + kPairs] = from[l + kPairs];
    }
  }
  [[nodiscard]] double* at(Index e) const { return factors + e * kSize; }
  PYIDENT_INLINE static void subtract_product(double* x, const double* a, const double* b) {
#pragma omp simd
    for (Index l = 0; l < kPairs; ++l) {
      const double real = x[l] - a[l] * b[l] + a[l + kPairs] * b[l + kPairs];
      x[l + kPairs] = x[l + kPairs] - a[l] * b[l + kPairs] - a[l + kPairs] * b[l];
      x[l] = real;
    }
  }
  PYIDENT_INLINE static void multiply(double* x, const double* a) {
#pragma omp simd
    for (Index l = 0; l < kPairs; ++l) {
      const double real = a[l] * x[l] - a[l + kPairs] * x[l + kPairs];
      x[l + kPairs] = a[l] * x[l + kPairs] + a[l + kPairs] * x[l];
      x[l] = real;
    }
  }
};

// With each stage's own Jacobian, an entry is a block of stages by stages. One off the diagonal is
// itself diagonal until it is updated or divided, and is then kept in its first column.
struct StageJacobians {
  const LuPattern& pattern;
  StageMatrix* factors;
  const double* jacobians;  // [nonzero][stage]
  double step;

  alignas(64) static constexpr StageMatrix kIdentity = [] {
    StageMatrix block = {};
    for (Index j = 0; j < kStages; ++j) block[j][j] = 1;
    return block;
  }();

  PYIDENT_INLINE void load(Index e, bool is_pivot) const {
    alignas(64) static constexpr Stages kZero = {};
    const LuPattern::Entry entry = pattern.entries[e];
    const double* partials = entry.source < 0 ? kZero.data() : jacobians + entry.source * kStages;
    StageMatrix& block = factors[e];
    const double h = step;
    if (!is_pivot && !entry.updated) {
#pragma omp simd
      for (Index i = 0; i < kStages; ++i) block[0][i] = -h * partials[i];
      return;
    }
    const double share = is_pivot ? 1 : 0;
#pragma omp simd
    for (Index i = 0; i < kStages; ++i) {
      const double value = h * partials[i];
#pragma GCC unroll 8
      for (Index j = 0; j < kStages; ++j) {
        block[j][i] = share * kDerivative[j][i] - value * kIdentity[j][i];
      }
    }
  }

  PYIDENT_INLINE void update(LuPattern::Update u) const {
    StageMatrix& target = factors[u.target];
    const StageMatrix& lower = factors[u.lower];
    const StageMatrix& upper = factors[u.upper];
    if (pattern.entries[u.lower].updated) {
      for (Index j = 0; j < kStages; ++j) {
#pragma omp simd
        for (Index i = 0; i < kStages; ++i) target[j][i] -= product(lower, upper[j].data(), i);
      }
      return;
    }
#pragma omp simd
    for (Index i = 0; i < kStages; ++i) {
#pragma GCC unroll 8
      for (Index j = 0; j < kStages; ++j) target[j][i] -= lower[0][i] * upper[j][i];
    }
  }

  // Gauss and Jordan's elimination. It needs no exchanges: with its rows scaled, kDerivative has a
  // positive definite symmetric part (Hairer and Wanner, IV.14), and decay only adds to that.
  PYIDENT_INLINE void invert(Index e) const {
    alignas(64) StageMatrix other;
    double inverse = 1 / factors[e][0][0];
#pragma GCC unroll 4
    for (Index k = 0; k < kStages; k += 2) {
      inverse = eliminate(factors[e], k, inverse, other);
      inverse = eliminate(other, k + 1, inverse, factors[e]);
    }
  }
  // Returns the inverse of the next pivot, whose division so overlaps with the rest.
  PYIDENT_INLINE static double eliminate(const StageMatrix& __restrict from, Index k,
                                         double inverse, StageMatrix& __restrict to) {
    const Index n = k + 1;
    const double next = n < kStages ? 1 / (from[n][n] - from[k][n] * from[n][k] * inverse) : 0;
#pragma omp simd
    for (Index i = 0; i < kStages; ++i) {
      const double keep = 1 - kIdentity[k][i];
      const double multiplier = inverse * (kIdentity[k][i] - keep * from[k][i]);
#pragma GCC unroll 8
      for (Index j = 0; j < kStages; ++j) {
        to[j][i] = j == k ? multiplier : keep * from[j][i] + multiplier * from[j][k];
      }
    }
    return next;
  }

  PYIDENT_INLINE void divide(Index e, Index pivot) const {
    StageMatrix& block = factors[e];
    const StageMatrix& inverse = factors[pivot];
    const bool is_full = pattern.entries[e].updated;
    for (Index j = kStages - 1; j >= 0; --j) {
      if (is_full) {
        alignas(64) Stages column;
#pragma omp simd
        for (Index i = 0; i < kStages; ++i) column[i] = product(inverse, block[j].data(), i);
#pragma omp simd
        for (Index i = 0; i < kStages; ++i) block[j][i] = column[i];
      } else {
        const double diagonal = block[0][j];
#pragma omp simd
        for (Index i = 0; i < kStages; ++i) block[j][i] = inverse[j][i] * diagonal;
      }
    }
  }

  // In place, on G columns of x[state][stage][column].
  template <Index G>
  PYIDENT_INLINE void solve(double* x, Index columns) const {
    const auto of = [=](Index state) { return x + state * kStages * columns; };
    for (const LuPattern::Row& row : pattern.rows) {
      double* own = of(row.state);
      for (Index e = row.first; e < row.pivot; ++e) {
        const double* known = of(pattern.entries[e].state);
        if (pattern.entries[e].updated) {
          apply<G, true>(factors[e], known, own, columns);
          continue;
        }
        const double* diagonal = factors[e][0].data();
#pragma omp simd
        for (Index c = 0; c < G; ++c) {
#pragma GCC unroll 8
          for (Index i = 0; i < kStages; ++i)
            own[i * columns + c] -= diagonal[i] * known[i * columns + c];
        }
      }
      apply<G, false>(factors[row.pivot], own, own, columns);
    }
    for (auto row = pattern.rows.rbegin(); row != pattern.rows.rend(); ++row) {
      for (Index e = row->end - 1; e > row->pivot; --e) {
        apply<G, true>(factors[e], of(pattern.entries[e].state), of(row->state), columns);
      }
    }
  }

  // out = block · x, or out -= block · x. They may be the same.
  template <Index G, bool Subtract>
  PYIDENT_INLINE static void apply(const StageMatrix& __restrict block, const double* x,
                                   double* out, Index columns) {
#pragma omp simd
    for (Index c = 0; c < G; ++c) {
      const double x0 = x[c];
      const double x1 = x[columns + c];
      const double x2 = x[2 * columns + c];
      const double x3 = x[3 * columns + c];
      const double x4 = x[4 * columns + c];
      const double x5 = x[5 * columns + c];
      const double x6 = x[6 * columns + c];
      const double x7 = x[7 * columns + c];
#pragma GCC unroll 8
      for (Index i = 0; i < kStages; ++i) {
        const double sum = block[0][i] * x0 + block[1][i] * x1 + block[2][i] * x2 +
                           block[3][i] * x3 + block[4][i] * x4 + block[5][i] * x5 +
                           block[6][i] * x6 + block[7][i] * x7;
        out[i * columns + c] = Subtract ? out[i * columns + c] - sum : sum;
      }
    }
  }
};

}  // namespace pyident::radau
