// Beside an amplitude near zero, a rate has next to no effect, and a step scaled by its effect
// would let it leap anywhere. Such a parameter is restrained until the others have woken it.
#pragma once

#include "optimise/search.hpp"

namespace pyident {

class Dormancy {
 public:
  explicit Dormancy(const Search& search) : search_(search) {
    const Stationarity& local = search.at_best();
    for (const Index j : local.moving)
      strongest_ = std::max(strongest_, local.column_norms[j] * range(j));
  }

  // The least column length to assume for a parameter on a linear scale: 0 unless it is dormant.
  [[nodiscard]] double least_length(Index j) const {
    const Stationarity& local = search_.at_best();
    const bool dormant =
        local.column_norms[j] * range(j) < kShare * std::min(strongest_, local.projected_norm);
    return dormant && search_.space().scale[j] == Scale::linear ? local.projected_norm / range(j)
                                                                : 0;
  }

 private:
  // An effect below this share of the residuals, and of the strongest effect, is next to none.
  static constexpr double kShare = 1e-4;

  [[nodiscard]] double range(Index j) const {
    return std::max(std::abs(search_.best().theta[j]), 1.0);
  }

  const Search& search_;
  double strongest_ = 0;
};

}  // namespace pyident
