#include "integrate/sparse_lu.hpp"

#include <algorithm>
#include <numeric>

namespace pyident {
namespace {

// Markowitz's rule, with the entries of U counted too, so that a state comes after those that feed
// it. Adds the fill to `nonzero`, which is n × n by rows.
std::vector<int> pivot_order(std::vector<char>& nonzero, int n) {
  std::vector<int> order(n);
  std::iota(order.begin(), order.end(), 0);
  std::vector<int> work(n);
  for (auto next = order.begin(); next != order.end(); ++next) {
    for (auto i = next; i != order.end(); ++i) {
      int in_row = -1;
      int in_column = 0;
      for (auto j = next; j != order.end(); ++j) {
        in_row += nonzero[*i * n + *j];
        in_column += nonzero[*j * n + *i];
      }
      work[*i] = in_row * in_column;
    }
    std::iter_swap(next,
                   std::ranges::min_element(next, order.end(), {}, [&](int i) { return work[i]; }));
    for (auto i = next + 1; i != order.end(); ++i) {
      for (auto j = next + 1; j != order.end() && nonzero[*i * n + *next] != 0; ++j) {
        if (nonzero[*next * n + *j] != 0) nonzero[*i * n + *j] = 1;
      }
    }
  }
  return order;
}

}  // namespace

LuPattern::LuPattern(const Function& rhs) : first_update{0} {
  const int n = static_cast<int>(rhs.size);
  std::vector<char> nonzero(rhs.size * rhs.size);
  for (int i = 0; i < n; ++i) {
    nonzero[i * n + i] = 1;
    for (int e = rhs.row_start[i]; e < rhs.row_start[i + 1]; ++e) nonzero[i * n + rhs.state[e]] = 1;
  }
  const std::vector<int> order = pivot_order(nonzero, n);
  std::vector<int> row_of(n);
  std::vector<int> entry_of(n);  // in the present row
  const auto count = [](const auto& items) { return static_cast<int>(items.size()); };
  for (const int i : order) {
    const int first = count(entries);
    for (const int j : order) {
      if (nonzero[i * n + j] == 0) continue;
      entry_of[j] = count(entries);
      entries.push_back({j, -1, false});
    }
    for (int e = rhs.row_start[i]; e < rhs.row_start[i + 1]; ++e) {
      entries[entry_of[rhs.state[e]]].source = e;
    }
    for (int lower = first; lower < entry_of[i]; ++lower) {
      const Row& above = rows[row_of[entries[lower].state]];
      for (int upper = above.pivot + 1; upper < above.end; ++upper) {
        const int target = entry_of[entries[upper].state];
        entries[target].updated = true;
        updates.push_back({target, lower, upper});
      }
    }
    row_of[i] = count(rows);
    rows.push_back({i, first, entry_of[i], count(entries)});
    first_update.push_back(count(updates));
  }
}

}  // namespace pyident
