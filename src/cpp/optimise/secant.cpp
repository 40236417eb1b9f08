#include "optimise/secant.hpp"

namespace pyident {
namespace {

// Further out, JᵀJ itself changes too much over a step.
constexpr double kLargestOffset = 0.1;
// The update may change the curvature along its direction by up to this factor.
constexpr double kLargestChange = 10;

}  // namespace

bool Secant::correct(const Search& search, Vector& step) {
  const Stationarity& now = search.at_best();
  const Stationarity& before = search.at_trial();
  if (before.offset > kLargestOffset || now.moving != before.moving) return false;
  const Index m = now.size();
  missing_.assign(m, 0);
  last_.assign(m, 0);
  for (Index k = 0; k < m; ++k) {
    const Index j = now.moving[k];
    const double moved = (search.best().theta[j] - search.trial().theta[j]) * now.column_norms[j];
    const double change = (before.pull[j] - now.pull[j]) / now.column_norms[j];
    for (Index i = 0; i <= k; ++i) last_[i] += now.factor(i, k) * moved;
    for (Index i = k; i < m; ++i) missing_[i] += now.inverse(k, i) * change;
  }
  for (Index i = 0; i < m; ++i) missing_[i] -= last_[i];

  const double along = dot(missing_, last_);
  const double total = along + dot(missing_, missing_);
  const double curvature = total / along;
  if (!(curvature > 1 / kLargestChange && curvature < kLargestChange)) return false;
  const double share = dot(missing_, now.projection) / total;
  for (Index k = 0; k < m; ++k) {
    for (Index i = 0; i <= k; ++i) step[i] -= share * now.inverse(i, k) * missing_[k];
  }
  return true;
}

}  // namespace pyident
