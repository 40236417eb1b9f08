#include "noise/terms.hpp"

#include "noise/distributions.hpp"

namespace pyident {
namespace {

// In sds. Nothing lies beyond.
constexpr double kSurely = 600;

struct alignas(64) Sums {
  double misfit[kLanes] = {};
  double normaliser[kLanes] = {};
  double undefined[kLanes] = {};
};

template <class Kind>
PYIDENT_INLINE void add_block(const DataSet& data, const double* means, Index first, Terms& terms,
                              Sums& sums) {
  const double* __restrict observed = &data.observed[first];
  const double* __restrict measured = &data.measured[first];
  const double* __restrict mean = means + first;
  const double* __restrict scale = &terms.scale[first];
  // GCC vectorises neither of the other loops if it has this one's tests within it.
  alignas(64) double counts[kLanes];
  for (Index l = 0; l < kLanes; ++l) {
    counts[l] = Kind::defined(observed[l], mean[l], scale[l]) ? measured[l] : 0;
  }
  alignas(64) double out[6][kLanes];
#pragma omp simd
  for (Index l = 0; l < kLanes; ++l) {
    const auto [misfit, normaliser, residual, by_mean, scale_residual, by_scale] =
        Kind::term(observed[l], mean[l], scale[l]);
    out[0][l] = misfit;
    out[1][l] = normaliser;
    out[2][l] = residual;
    out[3][l] = by_mean;
    out[4][l] = scale_residual;
    out[5][l] = by_scale;
  }
  for (auto& part : out) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) part[l] = counts[l] != 0 ? part[l] : 0;
  }
#pragma omp simd
  for (Index l = 0; l < kLanes; ++l) {
    sums.undefined[l] += measured[l] - counts[l];
    sums.misfit[l] += out[0][l];
    sums.normaliser[l] += out[1][l];
  }
  std::copy_n(out[2], kLanes, &terms.residual[first]);
  std::copy_n(out[3], kLanes, &terms.by_mean[first]);
  std::copy_n(out[4], kLanes, &terms.scale_residual[first]);
  std::copy_n(out[5], kLanes, &terms.by_scale[first]);
}

// Returns whether every term is defined.
PYIDENT_VECTORISED
bool add_blocks(const DataSet& data, const Prediction& prediction, bool for_search, Terms& terms) {
  const NoiseModel& noise = data.problem().noise;
  Sums sums;
  for (Index first = 0; first < prediction.cells; first += kLanes) {
    const OutputNoise& own = data.noise_of(first);
    const double* stated = &data.sd[first];
    const double* from_model = noise.model_sd ? prediction.at(1, 0) + first : nullptr;
    double* scale = &terms.scale[first];
    for (Index l = 0; l < kLanes; ++l) {
      scale[l] = from_model == nullptr
                     ? stated[l]
                     : (own.scaled ? stated[l] * from_model[l] : stated[l] + from_model[l]);
    }
    with_distribution(own.distribution, for_search, [&](auto kind) __attribute__((always_inline)) {
      add_block<decltype(kind)>(data, prediction.at(0, 0), first, terms, sums);
    });
    for (Index l = 0; l < kLanes && own.scaled; ++l) terms.by_scale[first + l] *= stated[l];
  }
  terms.misfit = lane_sum(sums.misfit);
  terms.normaliser = lane_sum(sums.normaliser);
  return lane_sum(sums.undefined) == 0;
}

}  // namespace

Index Terms::compute(const DataSet& data, const Prediction& prediction, bool for_search) {
  for (Buffer* each : {&residual, &by_mean, &scale_residual, &by_scale, &scale})
    each->resize(prediction.cells);
  bool defined = add_blocks(data, prediction, for_search, *this);
  for (const auto [cell, side] : data.censored) {
    // Noise relative to a model of 0 leaves it surely within the limit.
    const double room = side * (prediction.at(0, 0)[cell] - data.observed[cell]);
    if (scale[cell] == 0 && room > 0) scale[cell] = room / kSurely;
    defined &= Continuous::defined(0, 0, scale[cell]);
  }
  if (!data.censored.empty()) censor(data, prediction);
  for (Index cell = 0; cell < prediction.cells && !defined; ++cell) {
    if (data.weight[cell] != 0 && by_mean[cell] == 0) return cell;
  }
  return -1;
}

// The likelihood is F(z), with z = ±(limit - mean)/sd. That is one row, in the change of z.
void Terms::censor(const DataSet& data, const Prediction& prediction) {
  mixed_.clear();
  for (const auto [cell, side] : data.censored) {
    const double sd = scale[cell];
    const double z = (data.observed[cell] - prediction.at(0, 0)[cell]) / sd;
    const bool normal = data.noise_of(cell).distribution == Distribution::normal;
    const Tail tail = normal ? Normal::tail(-side * z) : Laplace::tail(-side * z);
    const double root = std::sqrt(tail.bend);
    misfit -= 2 * tail.log;
    residual[cell] = root > 0 ? side * tail.slope / root : 0;
    by_mean[cell] = Continuous::defined(0, 0, sd) ? root / sd : 0;
    mixed_.push_back(by_mean[cell] * z * (data.noise_of(cell).scaled ? data.sd[cell] : 1));
  }
}

void Terms::fill(const DataSet& data, const Prediction& prediction, Rows& rows) const {
  const Index cells = prediction.cells;
  std::ranges::copy(residual, rows.column(0));
  if (!data.problem().noise.model_sd) return;
  std::ranges::copy(scale_residual, rows.column(0) + cells);
  for (Index c = 1; c < prediction.columns; ++c) {
    weigh(by_scale.data(), prediction.at(1, c), cells, rows.column(c) + cells);
    for (Index k = 0; const Censored& one : data.censored) {
      rows(one.cell, c) += mixed_[k++] * prediction.at(1, c)[one.cell];
    }
  }
}

}  // namespace pyident
