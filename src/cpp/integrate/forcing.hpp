// Finds the times that no step may pass over. Error control sees only the points that a step
// evaluates, so a system at rest would stride over a pulse.
#pragma once

#include "model/system.hpp"

namespace pyident {

class Forcing {
 public:
  // Divides (from, to) so that, in each piece, the values at the ends show what each term of
  // System::forcing does in between. Gives the inner ends, rising. It looks at about `budget`
  // pieces at most. State i is read at states[i * stride].
  const Vector& partition(const System& system, const double* states, Index stride,
                          const double* slots, double from, double to, Index budget);

 private:
  Index add_point(double time);
  void enclose(double from, double to);
  [[nodiscard]] bool is_plain(Index left, Index right) const;
  void merge();

  const System* system_ = nullptr;
  const double* states_ = nullptr;
  Index stride_ = 0;
  const double* slots_ = nullptr;
  Vector times_;
  Vector values_;   // [point][term]
  Vector largest_;  // of each term at the points
  Vector bounds_;   // [term][lower, upper]
  std::vector<std::pair<Index, Index>> pieces_;
  std::vector<Index> order_;
  Vector breakpoints_;
};

}  // namespace pyident
