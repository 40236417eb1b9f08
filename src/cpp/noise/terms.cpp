#include "noise/terms.hpp"

#include "noise/distributions.hpp"

namespace pyident {

Index Terms::compute(const DataSet& data, const Prediction& prediction) {
  const NoiseModel& noise = data.problem().noise;
  for (Buffer* each : {&residual, &by_mean, &scale_residual, &by_scale}) {
    each->assign(prediction.cells, 0);
  }
  sd = data.sd;
  misfit = normaliser = 0;
  Index undefined = -1;
  for (Index cell = prediction.cells - 1; cell >= 0; --cell) {
    if (data.weight[cell] == 0) continue;
    if (noise.model_sd) sd[cell] += prediction.at(1, 0)[cell];
    if (!(sd[cell] > 0 && sd[cell] < kInfinity)) {
      undefined = cell;
      continue;
    }
    const OutputNoise& own = noise.outputs[data.blocks[cell / kLanes].output];
    const Term term = with_distribution(own, [&](auto distribution) {
      return distribution.term(data.observed[cell], prediction.at(0, 0)[cell], sd[cell]);
    });
    misfit += term.misfit;
    normaliser += term.normaliser;
    residual[cell] = term.residual;
    by_mean[cell] = term.by_mean;
    scale_residual[cell] = term.scale_residual;
    by_scale[cell] = term.by_scale;
  }
  return undefined;
}

void Terms::fill(const Prediction& prediction, Rows& rows) const {
  const Index cells = prediction.cells;
  std::ranges::copy(residual, rows.column(0));
  std::ranges::copy(scale_residual, rows.column(0) + cells);
  for (Index c = 1; c < prediction.columns; ++c) {
    weigh(by_scale.data(), prediction.at(1, c), cells, rows.column(c) + cells);
  }
}

}  // namespace pyident
