// One data set of a table, packed for the vector code.
//
// Rows are taken kLanes at a time. A block is one output over one such group of rows, and only
// blocks with an observation are kept. A cell is a place in a block; an empty one has weight 0.
#pragma once

#include "model/problem.hpp"
#include "model/status.hpp"

namespace pyident {

struct Experiment {
  Index index = 0;  // in the table
  Index first_row = 0;
  Index rows = 0;  // up to the last one that is needed
  Index first_group = 0;
  Index first_block = 0;
  Index end_block = 0;
};

struct Block {
  Index group = 0;  // counted within the experiment
  Index output = 0;
};

// An observation, in an order in which those that share the reading of a noisy input are together.
struct LinkedCell {
  Index cell = 0;
  // It starts new readings of the first so many of DataSet::input_order, and shares the others.
  Index fresh = 0;
};

// An observation that is only known to be beyond its limit: below (-1) or above (1).
struct Censored {
  Index cell = 0;
  double side = 0;
};

// An observation with correlated noise. The gap to the one before is infinite at the first of a
// run.
struct InSeries {
  Index cell = 0;
  double gap = 0;
};

class DataSet {
 public:
  explicit DataSet(const Problem& problem) : problem_(&problem) {}

  // Takes the layout and inputs of a set. `observed` is [output][row of the set], with `stride`
  // between outputs. The inputs may then be changed, before finish().
  void load(Index set, const double* observed, Index stride);
  void load(Index set);
  // Computes the weights, and says whether the observations can be used.
  Status finish();

  [[nodiscard]] const Problem& problem() const { return *problem_; }
  [[nodiscard]] Index cells() const { return std::ssize(blocks) * kLanes; }
  [[nodiscard]] Index table_row(const Experiment& experiment, Index cell) const {
    return experiment.first_row + blocks[cell / kLanes].group * kLanes + cell % kLanes;
  }
  [[nodiscard]] const OutputNoise& noise_of(Index cell) const {
    return problem_->noise.outputs[blocks[cell / kLanes].output];
  }
  // Calls visit(position of the experiment, cell, output, row of the table) for each observation.
  template <class Visit>
  void for_each_observation(Visit visit) const {
    for (Index position = 0; position < std::ssize(experiments); ++position) {
      const Experiment& run = experiments[position];
      for (Index cell = run.first_block * kLanes; cell < run.end_block * kLanes; ++cell) {
        if (weight[cell] == 0) continue;
        visit(position, cell, blocks[cell / kLanes].output, table_row(run, cell));
      }
    }
  }
  // Those of the group that begins at time[at], as a kernel takes them.
  [[nodiscard]] const double* covariates_from(Index at) const {
    return covariates.data() + covariate_index(0, at);
  }
  [[nodiscard]] double covariate(Index k, const Experiment& run, Index row) const {
    return covariates[covariate_index(k, run.first_group * kLanes + row)];
  }
  // The value of a noisy input at a row, counted within the experiment at `position`.
  double& input(const NoisyInput& noisy, Index position, Index row);

  std::vector<Experiment> experiments;
  std::vector<Block> blocks;
  Buffer time;        // [group][lane]
  Buffer covariates;  // [group][covariate][lane]
  Vector conditions;  // [experiment of the set][condition]
  Buffer observed;    // [cell], on the scale of its noise
  Buffer sd;
  Buffer weight;    // 1 / sd, or 1 where the cost is made of terms
  Buffer measured;  // 1 for an observation that is not censored
  std::vector<Censored> censored;
  std::vector<InSeries> series;
  Index count = 0;
  bool has_log = false;
  std::vector<LinkedCell> linked;
  std::vector<Index> input_order;  // the noisy inputs, from the narrowest scope to the widest
  Vector input_sd;                 // [linked cell][place in input_order]

  // The share of their largest value down to which the observations must be matched to rtol. Tiny
  // errors on small values make it smaller. It saves the integrator from finding that out.
  double resolved_share = 1;

  // On the solver's tolerance, once a fit has found that too coarse for these data.
  double tolerance_factor = 1;

  std::vector<Prior> priors;  // their means are observations too

  Index pin_cell = -1;
  double pin_target = 0;
  double pin_weight = 0;

 private:
  [[nodiscard]] Index covariate_index(Index k, Index at) const {
    return (at / kLanes * problem_->table.covariate_count + k) * kLanes + at % kLanes;
  }
  void pack_rows(const Experiment& experiment);
  void pack_blocks(Experiment& experiment, const double* values, Index stride);
  double censor(Index cell, Index row, double y);
  void order_series();
  bool link_inputs();

  const Problem* problem_;
};

}  // namespace pyident
