#include "subsets/elimination.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace pyident::subsets {
namespace {

// Chosen, not tuned: the clock is read seldom, and Ctrl-C is still heard as soon as in a fit.
constexpr Index kSubsetsBetweenLooks = 1024;
constexpr std::chrono::milliseconds kPollInterval{50};
// Among pivots of either sign, one that has cancelled to below this share would magnify round-off.
// It is the usual threshold for pivots in sparse elimination.
constexpr double kSafePivot = 0.1;

// `depth` members came before this one.
PYIDENT_VECTORISED void eliminate(const Candidate& member, std::span<Candidate> entries,
                                  Index height, Index depth, double shift) {
  const Index before = round_up(depth, kLanes);
  const Index after = round_up(depth + 1, kLanes);
  const double* along = member.vector;
  const double inverse = 1 / member.pivot;
  for (Candidate& entry : entries) {
    const double* old = entry.origin->vector;
    double* u = entry.vector;
    double* z = u + height;
    const double factor = inverse * (lane_dot(along, old, height) -
                                     shift * lane_dot(along + height, old + height, before));
#pragma omp simd
    for (Index i = 0; i < height + before; ++i) u[i] = old[i] - factor * along[i];
    if (after > before) std::fill_n(z + before, kLanes, 0.0);
    const double length = 1 + factor * factor + lane_dot(z, z, before);
    z[depth] = -factor;
    entry.pivot = lane_dot(u, u, height) - shift * length;
  }
}

}  // namespace

void Budget::spend(Index subsets) {
  spent_ += subsets;
  if (spent_ < next_look_) return;
  next_look_ = spent_ + kSubsetsBetweenLooks;
  const auto now = std::chrono::steady_clock::now();
  if (now - last_poll_ < kPollInterval) return;
  last_poll_ = now;
  poll_(spent_);
}

Candidates& Elimination::start(std::span<const Index> candidates, double limit) {
  members_.clear();
  Level& level = prepare(std::ssize(candidates));
  std::ranges::fill(level.storage, 0.0);
  for (std::size_t k = 0; k < candidates.size(); ++k) {
    level.entries[k].column = candidates[k];
    std::copy_n(columns_.values + candidates[k] * columns_.rows, columns_.rows,
                level.entries[k].vector);
  }
  set_limit(limit);
  return level.list;
}

Candidates& Elimination::add(const Candidate* member, Rest others) {
  Level& level = open(member, others);
  compute(size());
  return level.list;
}

Elimination::Level& Elimination::open(const Candidate* member, Rest others) {
  members_.push_back(member->column);
  Level& level = prepare(std::ssize(others));
  level.member = member;
  for (std::size_t k = 0; k < others.size(); ++k) {
    level.entries[k].column = others[k]->column;
    level.entries[k].origin = others[k];
  }
  return level;
}

void Elimination::set_limit(double limit) {
  shift_ = 1 / (limit * limit);
  for (Index depth = 0; depth <= size(); ++depth) compute(depth);
}

bool Elimination::all_fit(Rest candidates) {
  const std::size_t before = members_.size();
  while (!candidates.empty() && std::ranges::all_of(candidates, &Candidate::fits)) {
    candidates = add(candidates.front(), candidates.subspan(1));
  }
  members_.resize(before);
  return candidates.empty();
}

// Each negative pivot is a negative eigenvalue (Sylvester), and a column that goes takes at most
// one with it (interlacing). Stopping early only weakens the bound.
Index Elimination::fewest_to_drop(Rest candidates, Index enough) {
  const std::size_t before = members_.size();
  Index negative = 0;
  pending_.assign(candidates.begin(), candidates.end());
  while (negative <= enough && negative + std::ssize(pending_) > enough) {
    auto next = pending_.end();
    for (auto each = pending_.begin(); each != pending_.end(); ++each) {
      if (next != pending_.end() && (*each)->pivot >= (*next)->pivot) continue;
      const double* u = (*each)->vector;
      if (std::abs((*each)->pivot) > kSafePivot * lane_dot(u, u, height_)) next = each;
    }
    if (next == pending_.end()) break;
    const Candidate* member = *next;
    pending_.erase(next);
    negative += member->fits() ? 0 : 1;
    Level& level = open(member, pending_);
    budget_.spend(std::ssize(pending_));
    eliminate(*member, level.entries, height_, size() - 1, shift_);
    pending_ = level.list;
  }
  members_.resize(before);
  return negative;
}

Elimination::Level& Elimination::prepare(Index count) {
  if (std::ssize(levels_) <= size()) levels_.emplace_back();
  Level& level = levels_[size()];
  const Index stride = height_ + round_up(size(), kLanes);
  if (std::ssize(level.storage) < count * stride) level.storage.resize(count * stride);
  level.entries.resize(count);
  level.list.resize(count);
  for (Index k = 0; k < count; ++k) {
    level.entries[k].vector = level.storage.data() + k * stride;
    level.list[k] = &level.entries[k];
  }
  return level;
}

void Elimination::compute(Index depth) {
  Level& level = levels_[depth];
  budget_.spend(std::ssize(level.entries));
  if (depth == 0) {
    for (Candidate& entry : level.entries) {
      entry.pivot = lane_dot(entry.vector, entry.vector, height_) - shift_;
    }
  } else if (level.member->fits()) {
    eliminate(*level.member, level.entries, height_, depth - 1, shift_);
  } else {
    for (Candidate& entry : level.entries) entry.pivot = -kInfinity;
  }
}

Subset first_columns(Index count) {
  Subset columns(count);
  std::iota(columns.begin(), columns.end(), 0);
  return columns;
}

}  // namespace pyident::subsets
