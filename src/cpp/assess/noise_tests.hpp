// Whether the data contradict what their kind of noise, or a prior, assumes. Normal scores hide
// these faults, or the estimated noise takes them up. The limits are chosen as in
// goodness_of_fit.hpp.
#pragma once

#include "assess/checks.hpp"
#include "assess/estimate.hpp"

namespace pyident {

// The critical value of one of `parts` tests that share a check's false alarms.
double critical_z(Index parts);
// With standard errors too small by this factor, 95% intervals cover 90%.
inline constexpr double kNoiseRatio = 1.2;

// Between the data and one further reading, such as a prior. Its residual is in its own sds, and
// the leverage says how far the fit has followed it.
Finding conflict(double residual, double leverage, double z, Index culprit);

// `scores` are the normal scores. A culprit is an output, but that of a prior is its parameter.
void test_noise(const Estimate& estimate, const Buffer& scores, Findings& findings);

}  // namespace pyident
