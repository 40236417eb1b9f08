// Directions in θ, as the columns of an arrow. Those of different blocks do not meet in the cost,
// so one of each block can be followed at the same time: they have the same colour (Curtis, Powell
// and Reid 1974). Without blocks, a column is its own colour.
#pragma once

#include "numerics/arrow.hpp"

namespace pyident {

class Directions : public Arrow {
 public:
  // Once the columns are in place.
  void choose_colours() {
    std::vector<Index> counts;
    colour.clear();
    for (Index k = 0; k < columns(); ++k) {
      counts.resize(std::max(std::ssize(counts), block(k) + 2));
      colour.push_back(counts[block(k) + 1]++);
    }
    block_colours = counts.size() > 1 ? *std::max_element(counts.begin() + 1, counts.end()) : 0;
    colours = block_colours + border_columns();
    by_colour_.assign(counts.size() * colours, -1);
    for (Index k = 0; k < columns(); ++k) {
      colour[k] += block(k) == kBorder ? block_colours : 0;
      by_colour_[(block(k) + 1) * colours + colour[k]] = k;
    }
  }
  // The column of a colour that reaches a block, or -1.
  [[nodiscard]] Index column_at(Index of_block, Index of_colour) const {
    const Index at = of_colour < block_colours ? (of_block + 1) * colours + of_colour : of_colour;
    return at < std::ssize(by_colour_) ? by_colour_[at] : -1;
  }
  // Calls visit(j, change of θ_j) for each entry of column k.
  template <class Visit>
  void for_entries(Index k, Visit visit) const {
    for (Index i = first(k); i < end(k); ++i) visit(parameter[i], (*this)(i, k));
  }
  // With a row for each entry of θ.
  [[nodiscard]] Matrix by_theta(Index parameters) const {
    Matrix a;
    a.assign(parameters, columns(), 0);
    for (Index k = 0; k < columns(); ++k) for_entries(k, [&](Index j, double x) { a(j, k) = x; });
    return a;
  }

  std::vector<Index> parameter;  // of each row
  std::vector<Index> colour;     // of each column
  Index colours = 0;
  Index block_colours = 0;  // these come first

 private:
  std::vector<Index> by_colour_;  // [border, then each block][colour]
};

}  // namespace pyident
