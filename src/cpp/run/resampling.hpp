// The data sets of a Monte Carlo run, each made when its turn comes and then forgotten.
#pragma once

#include <optional>

#include "numerics/random.hpp"
#include "objective/linearisation.hpp"

namespace pyident {

enum class Resample : std::uint8_t { none, parametric, bootstrap, jackknife };

struct Resampling {
  Resample method = Resample::none;
  std::uint64_t seed = 0;
  double sigma = 1;  // of the fit: the factor on the stated noise
  Index dof = 0;
  Array<double> theta;  // the data is drawn round the model here
};

class Resampler {
 public:
  // Relative noise is sized by the fitted values.
  Resampler(const Problem& problem, const Resampling& plan, const Heartbeat& heartbeat);
  // Loads data set number `index` of the run. `scratch` is work space.
  void load(Index index, Vector& scratch, DataSet& data) const;

 private:
  double draw_residual(RandomStream& random, Index first_output, Index end_output) const;
  void perturb_inputs(RandomStream& random, DataSet& data) const;
  void redraw_priors(RandomStream& random, DataSet& data) const;

  const Problem& problem_;
  Resampling plan_;
  std::optional<Linearisation> model_;
  std::vector<Index> in_table_order_;  // its observations, by output and by row of the core's table
  // For the bootstrap: the standardised residuals, grouped by output.
  Vector pool_;
  std::vector<Index> pool_start_;
};

}  // namespace pyident
