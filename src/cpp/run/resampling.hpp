// The data sets of a Monte Carlo run, each made when its turn comes and then forgotten.
#pragma once

#include "model/data_set.hpp"
#include "numerics/random.hpp"

namespace pyident {

enum class Resample : std::uint8_t { none, parametric, bootstrap, jackknife };

struct Resampling {
  Resample method = Resample::none;
  std::uint64_t seed = 0;
  double scale = 1;                // s, by which the stated noise of the inputs is multiplied
  std::span<const double> fitted;  // [output][row], on the log scale where the noise is
  std::span<const double> sd;      // [output][row], of the noise to add
  // For the bootstrap: the standardised residuals, grouped by output.
  std::span<const double> pool;
  std::span<const std::int64_t> pool_start;
};

// Loads data set number `index` of the run. `scratch` is work space.
void resample(const Resampling& plan, Index index, Vector& scratch, DataSet& data);

}  // namespace pyident
