#include "optimise/secant.hpp"

namespace pyident {
namespace {

// Further out, JᵀJ itself changes too much over a step. ODE: no update at all, or updates at any
// offset, take 7% more evaluations.
constexpr double kLargestOffset = 0.1;
// The factor by which it may change the curvature. NIST and ODE: 2 to 100 are within 1%.
constexpr double kLargestChange = 10;

}  // namespace

bool Secant::correct(const Search& search, Vector& step) {
  const Stationarity& now = search.at_best();
  const Stationarity& before = search.at_trial();
  if (before.offset > kLargestOffset || now.moving != before.moving) return false;
  for (Vector* each : {&step_, &change_, &whitened_, &unexplained_}) each->resize(now.size());
  for (Index k = 0; k < now.size(); ++k) {
    const Index j = now.moving[k];
    step_[k] = (search.best().theta[j] - search.trial().theta[j]) * now.column_norms[j];
    change_[k] = (now.gradient[j] - before.gradient[j]) / now.column_norms[j];
  }
  now.factor.multiply(step_, whitened_);
  for (Index k = 0; k < now.size(); ++k)
    unexplained_[k] = now.inverse.dot(k, change_) - whitened_[k];

  // With u unexplained, the Hessian becomes I + uuᵀ/uᵀs. Sherman and Morrison give its inverse.
  const double along = dot(unexplained_, whitened_);
  const double total = along + dot(unexplained_, unexplained_);
  const double curvature = total / along;
  if (!(curvature > 1 / kLargestChange && curvature < kLargestChange)) return false;
  const double share = dot(unexplained_, now.projection) / total;
  for (Index k = 0; k < now.size(); ++k) now.inverse.add(k, -share * unexplained_[k], step);
  return true;
}

}  // namespace pyident
