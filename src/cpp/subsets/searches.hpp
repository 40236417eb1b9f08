// Searches that rest on one fact: γ never falls when a column is added. Each is complete unless
// the budget is exhausted on return.
#pragma once

#include "subsets/elimination.hpp"

namespace pyident::subsets {

// The subset with the lowest γ among those of the size of `guess`.
Subset least_collinear(const Columns& columns, Subset guess, Budget& budget);

// The largest subset with γ below the limit; among equals, the first in lexical order. None is
// known to be larger than `most`.
Subset largest_below(const Columns& columns, double limit, Index most, Budget& budget);

struct MinimalSubsets {
  std::vector<Subset> found;  // the smallest first
  Index searched_size = 0;    // none up to this size is missing
  bool complete = false;
};

// Up to `most` subsets whose γ reaches the limit, but falls below it without any one member.
MinimalSubsets minimal_above(const Columns& columns, double limit, Index most, Budget& budget);

}  // namespace pyident::subsets
