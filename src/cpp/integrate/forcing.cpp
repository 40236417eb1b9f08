#include "integrate/forcing.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace pyident {
namespace {

// A bump below this share of a term's largest value is not looked for. It is the default rtol
// times the share of its peak down to which a state is resolved.
constexpr double kNegligibleBump = 1e-11;

}  // namespace

void Forcing::enclose(double from, double to) {
  system_->forcing(&from, states_, stride_, &to, slots_, bounds_.data());
}

Index Forcing::add_point(double time) {
  enclose(time, time);
  times_.push_back(time);
  for (Index k = 0; k < system_->forcing_terms; ++k) {
    const double value = values_.emplace_back(bounds_[2 * k]);
    if (std::isfinite(value)) largest_[k] = std::max(largest_[k], std::abs(value));
  }
  return std::ssize(times_) - 1;
}

// Whether, by `bounds_`, no term moves by over half of its largest value or rises to over twice its
// value at the ends. A term that is not finite at an end is unused there, or overflows harmlessly.
bool Forcing::is_plain(Index left, Index right) const {
  const Index terms = system_->forcing_terms;
  for (Index k = 0; k < terms; ++k) {
    const double a = std::abs(values_[left * terms + k]);
    const double b = std::abs(values_[right * terms + k]);
    if (!std::isfinite(a + b)) continue;
    const double low = bounds_[2 * k];
    const double high = bounds_[2 * k + 1];
    const double most = 2 * std::max(a, b) + kNegligibleBump * largest_[k];
    if (!(high - low <= largest_[k] / 2 && std::max(-low, high) <= most)) return false;
  }
  return true;
}

// Bisection, breadth first, so that a peak is known before much work goes into its tails.
const Vector& Forcing::partition(const System& system, const double* states, Index stride,
                                 const double* slots, double from, double to, Index budget) {
  breakpoints_.clear();
  system_ = &system;
  states_ = states;
  stride_ = stride;
  slots_ = slots;
  times_.clear();
  values_.clear();
  largest_.assign(system.forcing_terms, 0);
  bounds_.resize(2 * system.forcing_terms);
  add_point(from);
  pieces_.assign(1, {0, add_point(to)});
  for (Index k = 0; k < std::ssize(pieces_) && std::ssize(times_) < budget; ++k) {
    const auto [left, right] = pieces_[k];
    const double width = times_[right] - times_[left];
    enclose(times_[left], times_[right]);
    // The other two tests end the search at a jump or a pole, also at time 0.
    if (is_plain(left, right) || width <= 1e3 * kEpsilon * times_[right]) continue;
    if (times_[left] == 0 && width <= kEpsilon * to) continue;
    const Index middle = add_point(times_[left] + width / 2);
    pieces_.emplace_back(left, middle);
    pieces_.emplace_back(middle, right);
  }
  merge();
  return breakpoints_;
}

// The points now show all that happens, so their own range can replace the enclosures, which are
// too wide. That leaves far fewer pieces.
void Forcing::merge() {
  const Index terms = system_->forcing_terms;
  order_.resize(times_.size());
  std::iota(order_.begin(), order_.end(), 0);
  std::ranges::sort(order_, {}, [this](Index point) { return times_[point]; });
  const auto include = [&](Index point, bool alone) {
    for (Index k = 0; k < terms; ++k) {
      const double value = values_[point * terms + k];
      bounds_[2 * k] = alone ? value : std::min(bounds_[2 * k], value);
      bounds_[2 * k + 1] = alone ? value : std::max(bounds_[2 * k + 1], value);
    }
  };
  Index left = order_[0];
  include(left, true);
  for (Index k = 1; k < std::ssize(order_); ++k) {
    include(order_[k], false);
    if (order_[k - 1] == left || is_plain(left, order_[k])) continue;
    left = order_[k - 1];
    breakpoints_.push_back(times_[left]);
    include(left, true);
    include(order_[k], false);
  }
}

}  // namespace pyident
