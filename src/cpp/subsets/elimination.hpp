// Tells whether γ of a growing subset of unit-length columns A stays below a limit.
//
// It does so exactly when AᵀA - λI is positive definite, with λ = 1/limit². That matrix is never
// formed, since it would square the condition number. Each candidate carries coefficients z and the
// vector u = Az instead, and Gram-Schmidt runs in the product uᵀu - λ·zᵀz. The squared lengths in
// that product are the pivots of the Cholesky factorisation. With λ = 0, z/√pivot is a column of
// R⁻¹.
#pragma once

#include <chrono>
#include <deque>
#include <functional>
#include <span>

#include "numerics/lanes.hpp"

namespace pyident::subsets {

using Subset = std::vector<Index>;

struct Columns {
  const double* values;  // column by column, each of length 1 or 0
  Index rows;
  Index count;
  double singular;  // a γ from here on is infinite
};

// Counts the subsets that have been examined. What `poll` throws ends the search.
class Budget {
 public:
  Budget(Index limit, std::function<void(Index)> poll) : limit_(limit), poll_(std::move(poll)) {}

  void spend(Index subsets);
  [[nodiscard]] bool exhausted() const { return spent_ >= limit_; }
  [[nodiscard]] Index limit() const { return limit_; }
  [[nodiscard]] Index spent() const { return spent_; }

 private:
  Index limit_;
  std::function<void(Index)> poll_;
  Index spent_ = 0;
  Index next_look_ = 0;
  std::chrono::steady_clock::time_point last_poll_ = std::chrono::steady_clock::now();
};

// A column that could join the members.
struct Candidate {
  Index column;
  const Candidate* origin;  // the same column before the last member joined
  double* vector;           // u, then z of each member; its own coefficient is 1
  double pivot = 0;

  [[nodiscard]] bool fits() const { return pivot > 0; }
};

using Candidates = std::vector<const Candidate*>;
using Rest = std::span<const Candidate* const>;

// A list of candidates is the caller's to sort and shorten, and lasts until its level is left.
class Elimination {
 public:
  Elimination(const Columns& columns, Budget& budget)
      : columns_(columns), height_(round_up(columns.rows, kLanes)), budget_(budget) {}

  // No members, and these candidates.
  Candidates& start(std::span<const Index> candidates, double limit);
  // Makes a member of a candidate, and gives the others as they are then.
  Candidates& add(const Candidate* member, Rest others);
  void remove() { members_.pop_back(); }
  // Recomputes every level.
  void set_limit(double limit);

  // Whether the members and all these candidates stay below the limit together.
  bool all_fit(Rest candidates);
  // A lower bound on how many of them must go for that, or any number above `enough`.
  Index fewest_to_drop(Rest candidates, Index enough);

  [[nodiscard]] const Subset& members() const { return members_; }
  [[nodiscard]] Index size() const { return std::ssize(members_); }
  [[nodiscard]] const double* coefficients(const Candidate& candidate) const {
    return candidate.vector + height_;
  }

 private:
  struct Level {
    const Candidate* member = nullptr;
    std::vector<Candidate> entries;
    Candidates list;
    Buffer storage;
  };

  Level& prepare(Index count);
  Level& open(const Candidate* member, Rest others);
  void compute(Index depth);

  Columns columns_;
  Index height_;
  Budget& budget_;
  double shift_ = 0;
  Subset members_;
  std::deque<Level> levels_;
  Candidates pending_;
};

// 0, 1, ..., count - 1.
Subset first_columns(Index count);

}  // namespace pyident::subsets
