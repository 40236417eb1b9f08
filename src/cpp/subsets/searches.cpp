#include "subsets/searches.hpp"

#include <algorithm>
#include <random>

#include "subsets/collinearity.hpp"

namespace pyident::subsets {
namespace {

// A subset must be better by this share, well above round-off, so that ties are not searched.
constexpr double kImprovement = 1e-10;

void drop_misfits(Candidates& candidates) {
  std::erase_if(candidates, [](const Candidate* candidate) { return !candidate->fits(); });
}

Subset joined(Subset subset, Index column) {
  subset.push_back(column);
  return subset;
}

class LeastCollinear {
 public:
  LeastCollinear(const Columns& columns, Subset guess, Budget& budget)
      : columns_(columns),
        budget_(budget),
        tree_(columns, budget),
        swaps_(columns, budget),
        collinearity_(columns, std::ssize(guess), budget),
        best_(std::move(guess)),
        gamma_(std::min(collinearity_.of(best_), columns.singular)) {}

  Subset run() {
    local_search();
    iterate_local_search();
    branch(tree_.start(first_columns(columns_.count), limit()), columns_.count);
    return best_;
  }

 private:
  [[nodiscard]] double limit() const { return gamma_ * (1 - kImprovement); }

  bool accept(const Subset& subset) {
    const double gamma = collinearity_.of(subset);
    if (!(gamma < gamma_)) return false;
    best_ = subset;
    gamma_ = gamma;
    return true;
  }

  void local_search() {
    for (std::size_t failures = 0; failures < best_.size() && !budget_.exhausted();) {
      std::ranges::rotate(best_, best_.begin() + 1);
      failures = replace_last() ? 0 : failures + 1;
    }
  }

  // Random exchanges lead out of a local optimum. A good bound shortens the proof, and is the
  // answer where the budget allows none.
  void iterate_local_search() {
    // NOLINTNEXTLINE(bugprone-random-generator-seed): every run must give the same answer.
    std::minstd_rand random;
    for (Index trial = 0; trial < columns_.count && budget_.spent() < budget_.limit() / 4;
         ++trial) {
      const Subset kept = best_;
      const double kept_gamma = gamma_;
      Subset others = outsiders();
      for (std::size_t k = 0; k < std::min(others.size(), 2 + best_.size() / 4); ++k) {
        const std::size_t member = random() % best_.size();
        std::swap(best_[member], others[random() % others.size()]);
      }
      gamma_ = std::min(collinearity_.of(best_), columns_.singular);
      local_search();
      if (gamma_ < kept_gamma) continue;
      best_ = kept;
      gamma_ = kept_gamma;
    }
  }

  [[nodiscard]] Subset outsiders() const {
    Subset others = first_columns(columns_.count);
    std::erase_if(others, [&](Index column) { return std::ranges::count(best_, column) > 0; });
    return others;
  }

  bool replace_last() {
    Subset order = outsiders();
    order.insert(order.begin(), best_.begin(), best_.end() - 1);
    Rest rest = swaps_.start(order, limit());
    while (swaps_.size() + 1 < std::ssize(best_)) rest = swaps_.add(rest.front(), rest.subspan(1));
    if (rest.empty()) return false;
    const Candidate* loosest = *std::ranges::max_element(rest, {}, &Candidate::pivot);
    return loosest->fits() && accept(joined(swaps_.members(), loosest->column));
  }

  // The tightest candidate goes first: with it a branch ends soon, and without it there are fewer.
  // The members and the candidates together were last bounded when there were `bounded` to spare.
  void branch(Candidates& candidates, Index bounded) {
    const Index needed = std::ssize(best_) - tree_.size();
    while (!budget_.exhausted()) {
      drop_misfits(candidates);
      const Index spare = std::ssize(candidates) - needed;
      if (spare < 0) return;
      // With many to spare, this bound seldom repays its cost.
      if (spare < std::min(needed, bounded)) {
        if (tree_.fewest_to_drop(candidates, spare) > spare) return;
        bounded = spare;
      }
      const auto tightest = std::ranges::min_element(candidates, {}, &Candidate::pivot);
      const Candidate* member = *tightest;
      candidates.erase(tightest);
      if (needed > 1) {
        branch(tree_.add(member, candidates), bounded);
        tree_.remove();
      } else if (accept(joined(tree_.members(), member->column))) {
        local_search();
        tree_.set_limit(limit());
      }
    }
  }

  Columns columns_;
  Budget& budget_;
  Elimination tree_;
  Elimination swaps_;
  Collinearity collinearity_;
  Subset best_;
  double gamma_;
};

// The first descent is the greedy choice, and is finished whatever the budget.
void grow(Elimination& tree, Candidates& candidates, Index most, const Budget& budget,
          Subset& best) {
  if (tree.size() > std::ssize(best)) best = tree.members();
  drop_misfits(candidates);
  for (Rest rest = candidates; std::min(tree.size() + std::ssize(rest), most) > std::ssize(best);
       rest = rest.subspan(1)) {
    grow(tree, tree.add(rest.front(), rest.subspan(1)), most, budget, best);
    tree.remove();
    if (budget.exhausted()) return;
  }
}

// One pass for each size, so that a search that is cut short has the smallest subsets.
class MinimalAbove {
 public:
  MinimalAbove(const Columns& columns, Index most, Budget& budget)
      : count_(columns.count), most_(most), budget_(budget), tree_(columns, budget) {
    diagonals_.assign(count_, count_ + 1, 0);
  }

  MinimalSubsets run(double limit) {
    while (!result_.complete) {
      larger_may_exist_ = false;
      visit(tree_.start(first_columns(count_), limit), result_.searched_size + 1);
      if (must_stop()) break;
      ++result_.searched_size;
      result_.complete = !larger_may_exist_;
    }
    if (std::ssize(result_.found) > most_) result_.found.resize(most_);
    return std::move(result_);
  }

 private:
  [[nodiscard]] bool must_stop() const {
    return budget_.exhausted() || std::ssize(result_.found) > most_;
  }

  void visit(Candidates& candidates, Index needed) {
    if (needed == 1) return collect(candidates);
    drop_misfits(candidates);
    for (Rest rest = candidates; std::ssize(rest) >= needed && !must_stop();
         rest = rest.subspan(1)) {
      // Near the leaves, this test costs more than it can save.
      const bool worth_testing = needed > 2 || rest.size() == candidates.size();
      if (worth_testing && tree_.all_fit(rest)) return;
      extend_diagonal(*rest.front());
      visit(tree_.add(rest.front(), rest.subspan(1)), needed - 1);
      tree_.remove();
    }
  }

  void collect(Candidates& candidates) {
    for (const Candidate* candidate : candidates) {
      if (!candidate->fits() && is_minimal(*candidate)) {
        result_.found.push_back(joined(tree_.members(), candidate->column));
      }
    }
    drop_misfits(candidates);
    larger_may_exist_ = larger_may_exist_ || !tree_.all_fit(candidates);
  }

  // Column k has the diagonal of H⁻¹ = Σ zzᵀ/pivot for the first k members, with H = AᵀA - λI.
  void extend_diagonal(const Candidate& member) {
    const Index k = tree_.size();
    const double* z = tree_.coefficients(member);
    for (Index i = 0; i < k; ++i)
      diagonals_(i, k + 1) = diagonals_(i, k) + square(z[i]) / member.pivot;
    diagonals_(k, k + 1) = 1 / member.pivot;
  }

  // H has one negative eigenvalue, which leaves with member i exactly if H⁻¹(i, i) is negative.
  [[nodiscard]] bool is_minimal(const Candidate& last) const {
    const double* z = tree_.coefficients(last);
    for (Index i = 0; i < tree_.size(); ++i) {
      if (!(square(z[i]) > -last.pivot * diagonals_(i, tree_.size()))) return false;
    }
    return true;
  }

  Index count_;
  Index most_;
  Budget& budget_;
  Elimination tree_;
  Matrix diagonals_;
  MinimalSubsets result_;
  bool larger_may_exist_ = false;
};

}  // namespace

Subset least_collinear(const Columns& columns, Subset guess, Budget& budget) {
  return LeastCollinear(columns, std::move(guess), budget).run();
}

Subset largest_below(const Columns& columns, double limit, Index most, Budget& budget) {
  Elimination tree(columns, budget);
  Subset best;
  grow(tree, tree.start(first_columns(columns.count), limit), most, budget, best);
  return best;
}

MinimalSubsets minimal_above(const Columns& columns, double limit, Index most, Budget& budget) {
  return MinimalAbove(columns, most, budget).run(limit);
}

}  // namespace pyident::subsets
