// Many fits of one problem. A single fit, a batch, a multistart, a Monte Carlo run and the refits
// of a profile differ only in where each job finds its data and its start.
#pragma once

#include "optimise/fitter.hpp"
#include "optimise/scout.hpp"
#include "run/resampling.hpp"
#include "run/scheduler.hpp"

namespace pyident {

// An array has one row for all jobs, or a row for each, or is empty.
struct FitJobs {
  Index count = 1;
  Array<double> starts;
  Array<std::uint8_t> held;
  Array<double> pins;  // the target and the weight

  // Job j fits data set sets[j] of the table; or set 0 with observations[output][j]; or resampled
  // set number first_index + j.
  Array<std::int64_t> sets;
  std::vector<Array<double>> observations;
  Resampling resampling;
  Index first_index = 0;

  std::vector<Method> methods;   // none: only examine the starts
  Index max_evaluations = 0;     // for each job; 0: no limit
  double hessian_tolerance = 0;  // 0: no assessment
  bool matrices = false;         // keep each job's matrices too, and assess it thoroughly
  // An integration that proves too coarse is tightened, and the fit continued.
  bool tightens = false;
  // For the assessment: see AssessmentOptions. Without `user_start` it tries no other starts.
  bool smooth = false;
  Array<double> user_start;

  // Before the methods, look for a better start: see Errand.
  Scouting scouting;
  Array<std::uint8_t> redrawn;
  Array<double> to_beat;

  double seconds = kInfinity;  // after which every search ends
};

// A row for each job. What a failed job cannot give is NaN. What was not asked for is empty.
struct FitResults {
  Array<double> theta;
  Array<double> variance;
  Array<std::uint8_t> roles;
  Array<std::uint8_t> status;
  Array<double> cost;
  Array<double> wrss;
  Array<double> sigma;
  Array<double> cost_per_variance;
  Array<double> offset;
  Array<double> pinned;
  Array<std::int32_t> observations;
  Array<std::int32_t> dof;
  Array<std::int32_t> evaluations;
  Array<std::int32_t> failures;
  Array<std::uint8_t> stiff;

  Array<double> covariance;  // [job][column][row], as are the matrices below
  Array<double> factor;
  Array<double> tolerance_factor;  // below 1 where the integration was tightened

  // The assessment. Unused rows and columns are NaN.
  Array<double> eigenvalues;
  Array<double> hessian_error;
  Array<float> checks;  // [job][Check][figure, limit]
  // With `matrices`.
  Array<std::int32_t> culprits;  // [job][Check]
  Array<double> cure;            // see Accuracy
  Array<double> better;          // see OtherStarts
  Array<std::uint8_t> regular_elsewhere;
  Array<double> hessian;
  Array<double> directions;
  Array<double> ladder;  // [job][rung][δ, η]
};

FitResults run_fits(const Problem& problem, const FitJobs& jobs, Scheduler& scheduler);

}  // namespace pyident
