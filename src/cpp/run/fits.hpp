// Many fits of one problem. A single fit, a batch, a multistart, a Monte Carlo run and the refits
// of a profile differ only in where each job finds its data and its start.
#pragma once

#include "optimise/fitter.hpp"
#include "run/resampling.hpp"
#include "run/scheduler.hpp"

namespace pyident {

// An array with one row for all jobs, or a row for each; or an empty one.
template <class T>
struct PerJob {
  std::span<const T> values;
  Index width = 0;

  [[nodiscard]] std::span<const T> operator[](Index job) const {
    return std::ssize(values) <= width ? values : values.subspan(job * width, width);
  }
};

struct FitJobs {
  Index count = 0;
  PerJob<double> starts;
  PerJob<std::uint8_t> held;
  PerJob<double> pins;  // the target and the weight

  // Job j fits data set sets[j] of the table; or set 0 with observations[output][j]; or resampled
  // set number first_index + j.
  PerJob<std::int64_t> sets;
  std::vector<PerJob<double>> observations;
  Resampling resampling;
  Index first_index = 0;

  FitOptions options;
  double hessian_tolerance = 0;  // 0: no assessment
};

// A row for each job. What a failed job cannot give is NaN. An empty array is not filled.
struct FitResults {
  std::span<double> theta;
  std::span<double> variance;
  std::span<std::uint8_t> roles;
  std::span<std::uint8_t> status;
  std::span<double> cost;
  std::span<double> wrss;
  std::span<double> sigma;
  std::span<double> cost_per_variance;
  std::span<double> offset;
  std::span<double> pinned;
  std::span<std::int32_t> observations;
  std::span<std::int32_t> dof;
  std::span<std::int32_t> evaluations;
  std::span<std::int32_t> failures;
  std::span<std::uint8_t> stiff;

  std::span<double> covariance;  // [job][column][row], as are the matrices below
  std::span<double> factor;

  // The assessment. Unused rows and columns are NaN.
  std::span<double> eigenvalues;
  std::span<double> hessian_error;
  std::span<double> hessian;
  std::span<double> directions;
  std::span<double> ladder;  // [job][kLadderRungs][δ, η]
};

inline constexpr Index kLadderRungs = 24;

void run_fits(const Problem& problem, const FitJobs& jobs, const FitResults& results,
              Scheduler& scheduler);

}  // namespace pyident
