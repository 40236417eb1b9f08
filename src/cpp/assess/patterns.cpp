// Patterns in the residuals: lack of fit against replicates, serial correlation and trends.
#include <tuple>

#include "assess/goodness_of_fit.hpp"
#include "assess/noise_tests.hpp"
#include "numerics/quantiles.hpp"

namespace pyident {
namespace {

// The least correlation that matters. It is worth kNoiseRatio.
constexpr double kCorrelation = 0.2;
// With fewer observations, √n stretches are hardly more than the usual ones.
constexpr std::size_t kFinerFrom = 64;

// An axis is a covariate's number, or one of these.
constexpr Index kTime = -1;
constexpr Index kFitted = -2;
constexpr Index kMostAxes = 5;

double value_along(const DataSet& data, Index axis, Index position, Index cell) {
  const Experiment& run = data.experiments[position];
  const Index row = data.table_row(run, cell) - run.first_row;
  return axis == kTime ? data.time[run.first_group * kLanes + row] : data.covariate(axis, run, row);
}

}  // namespace

// The time within each experiment, or else each predictor. Then the fitted value over all
// experiments, unless that could add nothing. Replicates are neighbours along the last axis.
void GoodnessOfFit::choose_axes(const DataSet& data) {
  const Index covariates = data.problem().table.covariate_count;
  const auto varies = [&](Index axis) {
    return std::ranges::any_of(by_output_, [&](const auto& own) {
      return std::ranges::adjacent_find(own, [&](const Observation& a, const Observation& b) {
               return a.position == b.position && value_along(data, axis, a.position, a.cell) !=
                                                      value_along(data, axis, b.position, b.cell);
             }) != own.end();
    });
  };
  axes_.clear();
  for (Index axis = kTime; axis < covariates && std::ssize(axes_) < kMostAxes; ++axis) {
    if (varies(axis)) axes_.push_back(axis);
  }
  const bool alone = axes_.size() == 1 && data.experiments.size() == 1;
  if (data.problem().integrated() && !axes_.empty()) axes_.resize(1);
  // The error of a noisy input is in the fitted value and in the residual alike.
  if (!alone && data.linked.empty()) axes_.push_back(kFitted);
}

void GoodnessOfFit::sort_along(const DataSet& data, Index axis, std::span<Observation> own) const {
  for (Observation& one : own) {
    one.series = axis == kFitted ? 0 : one.position;
    one.along = axis == kFitted ? one.fitted : value_along(data, axis, one.position, one.cell);
    // An output need not use every predictor, and then the others may be missing.
    if (std::isnan(one.along)) one.along = -kInfinity;
  }
  const auto key = [](const Observation& one) { return std::tie(one.series, one.along); };
  if (!std::ranges::is_sorted(own, {}, key)) std::ranges::sort(own, {}, key);
}

// begins(i) says whether observation i starts a group. It is asked in order, and not about ties.
template <class Begins>
GoodnessOfFit::Groups GoodnessOfFit::group(std::span<const Observation> own, Begins begins) {
  Groups groups;
  double last = 0;
  std::span<const Observation> before;
  const auto forget_last_row = [&] {
    for (const Observation& one : before)
      for_row_of_q(one, [&](Index k, double) { last_row_[k] = 0; });
  };
  for (Index first = 0, end = 0; first < std::ssize(own); first = end) {
    const auto goes_on = [&](Index i) {
      if (i == std::ssize(own) || own[i].series != own[first].series) return false;
      return own[i].along == own[i - 1].along || !begins(first, i);
    };
    for (end = first + 1; goes_on(end);) ++end;
    const double scale = end - first == 1 ? 1 : 1 / std::sqrt(static_cast<double>(end - first));
    double mean = 0;
    double squares = 0;
    bool alike = true;
    const auto members = own.subspan(first, end - first);
    for (const Observation& one : members) {
      mean += scale * residuals_[one.cell];
      squares += square(residuals_[one.cell]);
      alike &= residuals_[one.cell] == residuals_[own[first].cell];
      for_row_of_q(one, [&](Index k, double entry) { mean_row_[k] += scale * entry; });
    }
    double leverage = 0;
    double overlap = 0;
    for (const Observation& one : members) {
      for_row_of_q(one, [&](Index k, double entry) {
        leverage += scale * entry * mean_row_[k];
        overlap += scale * entry * last_row_[k];
      });
    }
    ++groups.count;
    groups.squares += mean * mean;
    groups.leverage += leverage;
    if (end - first > 1 && (alike || leverage == 0)) {
      ++groups.idle_count;
      groups.idle_dof += static_cast<double>(end - first - 1);
      groups.idle_squares += squares - mean * mean;
    }
    if (first > 0 && own[first - 1].series == own[first].series) {
      ++groups.pairs;
      groups.products += mean * last;
      groups.overlap += overlap;
    }
    last = mean;
    forget_last_row();
    before = members;
    std::swap(mean_row_, last_row_);
  }
  forget_last_row();
  return groups;
}

void GoodnessOfFit::test_pattern(const DataSet& data, Index output, const Groups& each,
                                 Findings& findings) {
  const std::span own(by_output_[output]);
  const double z = critical_z(outputs_ * std::max<Index>(std::ssize(axes_), 1));
  const auto between_over_within = [&](const Groups& groups, double critical) -> Finding {
    // Where most groups are alike, rows have been repeated, and that is a fault.
    const double idle = 2 * groups.idle_count < groups.count ? 1 : 0;
    const double within = each.dof() - groups.dof() - idle * groups.idle_dof;
    const double scatter = each.squares - groups.squares - idle * groups.idle_squares;
    if (groups.dof() < 0.9 || within < 0.9 || groups.count == each.count) return {};
    return {groups.squares / groups.dof() / (std::max(scatter, 0.0) / within),
            std::max(f_critical(critical, groups.dof(), within), kMeanSquareRatio), output};
  };
  for (const Index axis : axes_) {
    sort_along(data, axis, own);
    const Groups points = group(own, [](Index /*first*/, Index /*i*/) { return true; });
    if (axis == axes_.back()) {
      findings.of(Check::lack_of_fit).include(between_over_within(points, critical_z(outputs_)));
    }

    // Durbin and Watson's moments, with the fit's directions taken as equally smooth. Differences
    // between replicates are no part of it, but they dilute what the correlation does.
    if (const double dof = points.dof(); dof >= 2 && points.pairs >= 2 && points.squares > 0) {
      const double mean = -points.overlap / dof;
      const double taken = points.leverage > 0 ? square(points.overlap) / points.leverage : 0;
      const double width =
          std::sqrt(2 * std::max((points.pairs / 2 - taken) / dof - mean * mean, 0.05));
      const double limit = mean + width * correlation_critical(z, dof + 1);
      findings.of(Check::serial_correlation)
          .include({points.products / points.squares, std::max(limit, kCorrelation), output});
    }

    // A slow drift hides in noise from neighbours, but shows in the means of long stretches. Each
    // series has a few more of those than the fit can follow, with three observations or more.
    // A drift that is quicker shows in √n stretches.
    for (const bool finer : {false, true}) {
      Index end = 0;
      Index length = 0;
      if (finer && own.size() < kFinerFrom) break;
      const Groups stretches = group(own, [&](Index first, Index i) {
        if (first >= end) {
          double leverage = 0;
          for (end = first; end < std::ssize(own) && own[end].series == own[first].series; ++end) {
            leverage += leverage_[own[end].cell];
          }
          const auto count = static_cast<double>(end - first);
          const double parts = 2 * leverage + (finer ? std::max(std::sqrt(count), 4.1) : 4.1);
          length = std::max<Index>(3, std::lround(count / parts));
        }
        return i - first >= length;
      });
      findings.of(Check::trend).include(between_over_within(stretches, z));
    }
  }
}

}  // namespace pyident
