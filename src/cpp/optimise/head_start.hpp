// Plain Gauss-Newton for small algebraic problems, on which a general iteration spends far longer
// on its safeguards than on the model. Measured on W2 of benchmarks/, fit_many takes twice as long
// without it. That time is spread over a dozen functions of the common path, none above a tenth.
//
// It only proposes a start. It gives up at the first step that a trust region would have shortened
// or refused, and the search then begins where it would have anyway. Otherwise the search examines
// the proposed point as it does any other, so nothing rests on these normal equations.
#pragma once

#include "integrate/trajectory.hpp"

namespace pyident {

class HeadStart {
 public:
  // Moves θ to within `target_offset` of a minimum, or leaves it. Returns the evaluations used.
  // If `limit` cuts it short, θ is the last point that it evaluated.
  Index run(const DataSet& data, double target_offset, Index limit, Vector& theta);

  // Work space, for the vectorised code.
  Trajectory slots;
  Buffer derivative;
  std::vector<Index> entries;  // [output][θ]: the place of that derivative, or of a row of zeros
  Vector point;

 private:
  bool prepare(const Problem& problem);

  const Problem* problem_ = nullptr;
  bool applies_ = false;
};

}  // namespace pyident
