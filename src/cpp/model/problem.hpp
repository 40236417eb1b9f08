// Everything that defines an objective. It is read-only, and shared by all threads.
#pragma once

#include <memory>

#include "model/grouping.hpp"
#include "model/space.hpp"

namespace pyident {

struct Problem {
  std::shared_ptr<const System> system;
  SolverOptions solver;
  Table table;
  NoiseModel noise;
  Vector slots;  // with the fixed parameters and the constants filled in
  Space space;
  Grouping grouping{table, noise, space.size()};

  [[nodiscard]] Index parameters() const { return space.size(); }
  [[nodiscard]] const Binding& binding(Index experiment) const {
    return table.bindings[table.bindings.size() == 1 ? 0 : experiment];
  }
  [[nodiscard]] bool integrated() const { return system->states > 0 && !system->black_box; }

  // The smallest singular value of the unit-length Jacobian columns that can be told from zero.
  [[nodiscard]] double rank_tolerance() const {
    return system->states > 0 ? std::max(std::min(100 * solver.rtol, 1e-4), 1e-10) : 1e-11;
  }
};

}  // namespace pyident
