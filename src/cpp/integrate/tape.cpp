#include "integrate/tape.hpp"

#include <algorithm>

namespace pyident {

Index Tape::Stretch::step_at(double time) const {
  return std::lower_bound(times.begin() + 1, times.end() - 1, time) - times.begin();
}

// Lagrange's form of the polynomial on which that step of the BDF rests.
void Tape::Stretch::interpolate(double time, Vector& out) const {
  const Index last = step_at(time);
  const Index first = std::max<Index>(last - orders[last], 0);
  const Vector& base = states[last];
  out = base;
  for (Index k = first; k < last; ++k) {
    double weight = 1;
    for (Index j = first; j <= last; ++j) {
      if (j != k) weight *= (time - times[j]) / (times[k] - times[j]);
    }
    const double* other = states[k].data();
#pragma omp simd
    for (std::size_t i = 0; i < out.size(); ++i) out[i] += weight * (other[i] - base[i]);
  }
}

void Tape::rewind(Index state_count, const Binding& binding) {
  binding_ = &binding;
  states_ = state_count;
  variables = states_ + 1 + binding.dynamic;
  bytes_ = 0;
  rows_ = 0;
  usable = true;
  entries.clear();
  stretches.clear();
}

void Tape::begin_stretch(double origin, const double* z, const Buffer& present_slots) {
  end_stretch(origin);
  entries.push_back({Kind::stretch, std::ssize(stretches)});
  stretches.push_back({.origin = origin, .first_row = rows_, .slots = present_slots});
  bytes_ += present_slots.size() * sizeof(double);
  step(0, z, 0);
}

void Tape::step(double elapsed, const double* z, int order) {
  if (!has_room(states_ * sizeof(double))) return;
  Stretch& stretch = stretches.back();
  stretch.times.push_back(elapsed);
  stretch.orders.push_back(order);
  stretch.states.emplace_back(z, z + states_);
}

void Tape::end_stretch(double now) {
  if (stretches.empty() || stretches.back().length < kInfinity) return;
  stretches.back().length = now - stretches.back().origin;
}

void Tape::sample(Index row) {
  entries.push_back({Kind::sample, row});
  rows_ = row + 1;
}

void Tape::finish(const Buffer& all_samples, const Buffer& last_slots, const Vector& peaks) {
  samples = all_samples;
  slots = last_slots;
  peak = peaks;
}

void Tape::add(Index target, Index source, double factor) {
  if (factor != 0 && has_room(sizeof(Entry)))
    entries.push_back({Kind::add, target, source, factor});
}

void Tape::clear(Index target) { entries.push_back({Kind::clear, target}); }

void Tape::assign_states(Index first) {
  for (Index i = 0; i < states_; ++i) {
    clear(i);
    add(i, first + i, 1);
  }
}

Index Tape::chain(const Function& f, const double* d, Index first, Index end, double factor) {
  const Index offset = variables - first;
  for (Index row = first; row < end; ++row) {
    for (Index e = f.row_start[row]; e < f.row_start[row + 1]; ++e) {
      add(offset + row, f.state[e], factor * d[f.size + e]);
    }
  }
  for (Index e = 0; e < std::ssize(f.parameter); ++e) {
    const Index row = f.parameter_row[e];
    const Index column = binding_->column_of_parameter[f.parameter[e]];
    if (row < first || row >= end || column == 0 || column > binding_->dynamic) continue;
    add(offset + row, states_ + column, factor * d[f.parameters_at() + e]);
  }
  variables += end - first;
  return offset + first;
}

}  // namespace pyident
