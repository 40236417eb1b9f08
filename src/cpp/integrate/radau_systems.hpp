// The linear systems of a Radau step. Both have the matrix kDerivative ⊗ I - h·∂f/∂x, and differ in
// whether the stages share one Jacobian. The stage is always the last index.
#pragma once

#include <cmath>
#include <ranges>

#include "integrate/radau_tableau.hpp"
#include "integrate/sparse_lu.hpp"
#include "numerics/octet.hpp"

namespace pyident::radau {

// out = block · x, or out -= block · x, for G vectors. They may be the same.
template <Index G, bool Subtract>
PYIDENT_INLINE void multiply_group(const StageMatrix& block, const double* x, double* out) {
  Octet sums[G];
#pragma GCC unroll 8
  for (Index j = 0; j < kStages; ++j) {
    const Octet column = Octet::load(block[j].data());
#pragma GCC unroll 4
    for (Index c = 0; c < G; ++c) {
      const Octet term = column * x[c * kStages + j];
      if constexpr (Subtract) {
        sums[c] = (j == 0 ? Octet::load(out + c * kStages) : sums[c]) - term;
      } else {
        sums[c] = j == 0 ? term : sums[c] + term;
      }
    }
  }
#pragma GCC unroll 4
  for (Index c = 0; c < G; ++c) sums[c].store(out + c * kStages);
}

// The same for any number. The sums of four fill half of AVX's registers.
template <bool Subtract = false>
PYIDENT_INLINE void multiply(const StageMatrix& block, const double* x, double* out, Index count) {
  for (; count >= 4; count -= 4, x += 4 * kStages, out += 4 * kStages) {
    multiply_group<4, Subtract>(block, x, out);
  }
  if (count == 3) multiply_group<3, Subtract>(block, x, out);
  if (count == 2) multiply_group<2, Subtract>(block, x, out);
  if (count == 1) multiply_group<1, Subtract>(block, x, out);
}

// out -= diag(diagonal) · x
PYIDENT_INLINE void subtract_scaled(const double* diagonal, const double* x, double* out,
                                    Index count) {
  const Octet factor = Octet::load(diagonal);
  for (Index at = 0; at < count * kStages; at += kStages) {
    (Octet::load(out + at) - factor * Octet::load(x + at)).store(out + at);
  }
}

// With one Jacobian, the system falls apart in the eigenbasis into four complex ones of the size of
// the model, which are solved side by side. An Octet holds their real and imaginary parts.
struct SharedJacobian {
  const LuPattern& pattern;
  double* factors;
  const double* jacobian = nullptr;  // of one stage, so with a stride of kStages
  double step = 0;

  PYIDENT_INLINE void load(Index e, bool is_pivot) const {
    const Index source = pattern.entries[e].source;
    const double partial = source < 0 ? 0 : jacobian[source * kStages];
    Octet entry = is_pivot ? Octet::load(kEigenvalues.data()) : Octet{};
    // An infinite derivative would freeze Newton's iteration, which would then seem converged.
    entry.low -= std::abs(partial) < kSteepest ? step * partial : 0;
    put(e, entry);
  }
  PYIDENT_INLINE void update(LuPattern::Update u) const {
    put(u.target, less_product(get(u.target), get(u.lower), get(u.upper)));
  }
  PYIDENT_INLINE void invert(Index e) const {
    const Octet a = get(e);
    const Octet::Half inverse = 1 / (a.low * a.low + a.high * a.high);
    put(e, {a.low * inverse, -a.high * inverse});
  }
  PYIDENT_INLINE void divide(Index e, Index pivot) const { put(e, product(get(e), get(pivot))); }

  // In place, on x[state] in the eigenbasis.
  PYIDENT_INLINE void solve(double* x) const {
    const auto of = [=](Index state) { return x + state * kStages; };
    for (const LuPattern::Row& row : pattern.rows) {
      Octet sum = Octet::load(of(row.state));
      for (Index e = row.first; e < row.pivot; ++e) {
        sum = less_product(sum, get(e), Octet::load(of(pattern.entries[e].state)));
      }
      product(sum, get(row.pivot)).store(of(row.state));
    }
    for (const LuPattern::Row& row : std::views::reverse(pattern.rows)) {
      Octet sum = Octet::load(of(row.state));
      for (Index e = row.end - 1; e > row.pivot; --e) {
        sum = less_product(sum, get(e), Octet::load(of(pattern.entries[e].state)));
      }
      sum.store(of(row.state));
    }
  }

  [[nodiscard]] PYIDENT_INLINE Octet get(Index e) const {
    return Octet::load(factors + e * kStages);
  }
  PYIDENT_INLINE void put(Index e, const Octet& entry) const { entry.store(factors + e * kStages); }
  PYIDENT_INLINE static Octet product(const Octet& a, const Octet& b) {
    return {a.low * b.low - a.high * b.high, a.low * b.high + a.high * b.low};
  }
  PYIDENT_INLINE static Octet less_product(const Octet& x, const Octet& a, const Octet& b) {
    return {x.low - a.low * b.low + a.high * b.high, x.high - a.low * b.high - a.high * b.low};
  }
};

// With each stage's own Jacobian, an entry is a block of stages by stages. One off the diagonal is
// itself diagonal until it is updated or divided, and is then kept in its first column.
struct StageJacobians {
  const LuPattern& pattern;
  StageMatrix* factors;
  const double* jacobians;  // [nonzero][stage]
  double step;

  [[nodiscard]] double* at(Index e, Index column = 0) const { return factors[e][column].data(); }

  PYIDENT_INLINE void load(Index e, bool is_pivot) const {
    const LuPattern::Entry entry = pattern.entries[e];
    const Octet diagonal =
        entry.source < 0 ? Octet{} : Octet::load(jacobians + entry.source * kStages) * -step;
    double* block = at(e);
    if (!is_pivot && !entry.updated) return diagonal.store(block);
#pragma GCC unroll 8
    for (Index j = 0; j < kStages; ++j) {
      const Octet base = is_pivot ? Octet::load(kDerivative[j].data()) : Octet{};
      (base + diagonal * Octet::load(kIdentity[j].data())).store(block + j * kStages);
    }
  }

  // x -= entry · known, for an entry of L.
  PYIDENT_INLINE void subtract_lower(Index e, const double* known, double* x, Index count) const {
    if (pattern.entries[e].updated) return multiply<true>(factors[e], known, x, count);
    subtract_scaled(at(e), known, x, count);
  }
  PYIDENT_INLINE void update(LuPattern::Update u) const {
    subtract_lower(u.lower, at(u.upper), at(u.target), kStages);
  }

  // Gauss and Jordan's elimination, two columns at a time. It needs no exchanges: with its rows
  // scaled, kDerivative has a positive definite symmetric part (Hairer and Wanner, IV.14), and
  // decay only adds to that.
  PYIDENT_INLINE void invert(Index e) const {
    StageMatrix& a = factors[e];
#pragma GCC unroll 4
    for (Index k = 0; k < kStages; k += 2) {
      const Index n = k + 1;
      const double inverse = 1 / (a[k][k] * a[n][n] - a[n][k] * a[k][n]);
      const Octet unit_k = Octet::load(kIdentity[k].data());
      const Octet unit_n = Octet::load(kIdentity[n].data());
      const Octet others = (unit_k + unit_n) * -1 + 1;
      const Octet of_k = unit_k - others * Octet::load(a[k].data());
      const Octet of_n = unit_n - others * Octet::load(a[n].data());
      const Octet by_k = (of_k * a[n][n] - of_n * a[k][n]) * inverse;
      const Octet by_n = (of_n * a[k][k] - of_k * a[n][k]) * inverse;
#pragma GCC unroll 8
      for (Index later = 2; later < kStages; ++later) {
        Stages& column = a[(k + later) % kStages];
        Octet kept = Octet::load(column.data());
        if (k < 4) kept.low *= others.low;
        if (k >= 4) kept.high *= others.high;
        (kept + by_k * column[k] + by_n * column[n]).store(column.data());
      }
      by_k.store(a[k].data());
      by_n.store(a[n].data());
    }
  }

  PYIDENT_INLINE void divide(Index e, Index pivot) const {
    double* block = at(e);
    if (pattern.entries[e].updated) return multiply(factors[pivot], block, block, kStages);
    const double* inverse = at(pivot);
#pragma GCC unroll 8
    for (Index j = kStages - 1; j >= 0; --j) {
      (Octet::load(inverse + j * kStages) * block[j]).store(block + j * kStages);
    }
  }

  // In place, on x[state][column].
  PYIDENT_INLINE void solve(double* x, Index columns) const {
    const auto of = [=](Index state) { return x + state * columns * kStages; };
    for (const LuPattern::Row& row : pattern.rows) {
      double* own = of(row.state);
      for (Index e = row.first; e < row.pivot; ++e) {
        subtract_lower(e, of(pattern.entries[e].state), own, columns);
      }
      multiply(factors[row.pivot], own, own, columns);
    }
    for (const LuPattern::Row& row : std::views::reverse(pattern.rows)) {
      for (Index e = row.end - 1; e > row.pivot; --e) {
        multiply<true>(factors[e], of(pattern.entries[e].state), of(row.state), columns);
      }
    }
  }
};

}  // namespace pyident::radau
