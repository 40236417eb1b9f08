// Where each experiment has parameters of its own, the Jacobian is mostly zero. It is then stored
// with one column for a parameter of the model, which in each experiment stands for that
// experiment's entry of θ. Its factors are arrows, with a block for each group
// (numerics/arrow.hpp).
#pragma once

#include "model/noise.hpp"
#include "model/table.hpp"
#include "numerics/arrow.hpp"

namespace pyident {

struct Grouping {
  // It has no groups where they are few, or where the noise ties their costs together.
  Grouping(const Table& table, const NoiseModel& noise, Index parameters);

  [[nodiscard]] Index group_of_experiment(Index index) const {
    return groups == 0 ? kBorder : group_by_experiment[index];
  }
  // The column with the derivative by θ_j in an experiment, or -1 where that is zero.
  [[nodiscard]] Index column_in(Index experiment, Index j) const {
    return group[j] == kBorder || group[j] == group_by_experiment[experiment] ? column[j] : -1;
  }
  // The entry of θ for which a column stands in a group.
  [[nodiscard]] Index theta(Index of_group, Index at_column) const {
    return order[at_column < own ? of_group * own + at_column : (groups - 1) * own + at_column];
  }

  Index groups = 0;
  Index own = 0;  // the parameters of each group, which have the first columns
  Index columns = 0;
  std::vector<Index> order;  // of elimination: those of each group, and then the shared ones
  // For each entry of θ.
  std::vector<Index> group;
  std::vector<Index> column;
  std::vector<Index> group_by_experiment;
};

}  // namespace pyident
