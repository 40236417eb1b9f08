// The pattern of the LU factors of a matrix with the pattern of ∂f/∂x and a full diagonal. The
// pivots are on the diagonal, in an order that is chosen once.
#pragma once

#include "model/function.hpp"

namespace pyident {

struct LuPattern {
  explicit LuPattern(const Function& rhs);

  // Its entries in L are [first, pivot), and those in U are (pivot, end).
  struct Row {
    int state;
    int first;
    int pivot;
    int end;
  };
  struct Entry {
    int state;     // of its column
    int source;    // among the nonzeros of ∂f/∂x, or -1
    bool updated;  // by the elimination
  };
  // entry[target] -= entry[lower] · entry[upper]
  struct Update {
    int target;
    int lower;
    int upper;
  };

  std::vector<Row> rows;  // in the order of elimination
  std::vector<Entry> entries;
  std::vector<Update> updates;
  std::vector<int> first_update;  // of each row, and the end
};

// Crout's form: L is left as it is, each pivot is inverted, and U is divided by its pivot.
// `Algebra` says what an entry is.
template <class Algebra>
PYIDENT_INLINE void factorise(const LuPattern& pattern, Algebra algebra) {
  for (Index k = 0; k < std::ssize(pattern.rows); ++k) {
    const LuPattern::Row row = pattern.rows[k];
    for (Index e = row.first; e < row.end; ++e) algebra.load(e, e == row.pivot);
    for (Index u = pattern.first_update[k]; u < pattern.first_update[k + 1]; ++u) {
      algebra.update(pattern.updates[u]);
    }
    algebra.invert(row.pivot);
    for (Index e = row.pivot + 1; e < row.end; ++e) algebra.divide(e, row.pivot);
  }
}

}  // namespace pyident
