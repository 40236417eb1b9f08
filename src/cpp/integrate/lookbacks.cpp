// Outputs that compare a state with an earlier value. The run is sampled at the earlier times too,
// and at its end the samples are gathered into the rows.
#include <algorithm>

#include "integrate/trajectory.hpp"

namespace pyident {

double Trajectory::earlier_time(const Lookback& lookback, Index row) const {
  return data_->covariate(lookback.covariate, experiment(), row);
}

void Trajectory::add_earlier_times() {
  all_times_.assign(times_, times_ + rows_);
  for (const Lookback& lookback : system_->lookbacks) {
    for (Index row = 0; row < rows_; ++row) all_times_.push_back(earlier_time(lookback, row));
  }
  std::ranges::sort(all_times_);
  all_times_.erase(std::ranges::unique(all_times_).begin(), all_times_.end());
  times_ = all_times_.data();
  rows_ = std::ssize(all_times_);
}

void Trajectory::look_back() {
  const double* row_times = data_->time.data() + experiment().first_group * kLanes;
  const auto gather = [&](Buffer& values, Index width) {
    const auto at = [&](Index row, Index state) {
      return ((row - row % kLanes) * states + state * kLanes) * width + row % kLanes;
    };
    const auto copy = [&](double when, Index source, Index row, Index target, Index count) {
      const Index from =
          at(std::ranges::lower_bound(all_times_, when) - all_times_.begin(), source);
      for (Index k = 0; k < count * width * kLanes; k += kLanes) {
        gathered_[at(row, target) + k] = values[from + k];
      }
    };
    // It keeps the size of `values`, which another run will fill again.
    gathered_.resize(
        std::max<Index>(std::ssize(values), round_up(experiment().rows, kLanes) * states * width));
    for (Index row = 0; row < experiment().rows; ++row) {
      copy(row_times[row], 0, row, 0, states);
      for (const Lookback& each : system_->lookbacks) {
        copy(earlier_time(each, row), each.source, row, each.target, 1);
      }
    }
    values.swap(gathered_);
  };
  gather(samples, used_columns);
  if (!sample_errors.empty()) gather(sample_errors, 1);
}

}  // namespace pyident
