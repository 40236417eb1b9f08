#include "subsets/collinearity.hpp"

namespace pyident::subsets {

Collinearity::Collinearity(const Columns& columns, Index largest_size, Budget& budget)
    : columns_(columns), elimination_(columns, budget), largest_eigenvalue_(largest_size) {
  inverse_.assign(largest_size, largest_size, 0);
  product_.assign(largest_size, largest_size, 0);
}

double Collinearity::of(const Subset& subset) {
  Rest rest = elimination_.start(subset, kInfinity);
  while (!rest.empty()) {
    if (!border(*rest.front())) return kInfinity;
    rest = elimination_.add(rest.front(), rest.subspan(1));
  }
  return gamma(std::ssize(subset));
}

void Collinearity::of_all(std::span<const std::span<double>> by_size) {
  std::vector<double*> next;
  for (const std::span<double> values : by_size) next.push_back(values.data());
  visit(elimination_.start(first_columns(columns_.count), kInfinity), next);
}

// Puts a candidate after the members, unless that is plainly singular.
bool Collinearity::border(const Candidate& candidate) {
  if (!(candidate.pivot * square(columns_.singular) > 1)) return false;
  const Index k = elimination_.size();
  const double scale = 1 / std::sqrt(candidate.pivot);
  const double* z = elimination_.coefficients(candidate);
  for (Index i = 0; i < k; ++i) inverse_(i, k) = scale * z[i];
  inverse_(k, k) = scale;
  for (Index j = 0; j <= k; ++j) {
    product_(j, k) = product_(k, j) = dot(inverse_.column(j).first(j + 1), inverse_.column(k));
  }
  return true;
}

double Collinearity::gamma(Index size) {
  const double value = std::sqrt(largest_eigenvalue_(product_, size));
  return value < columns_.singular ? std::max(value, 1.0) : kInfinity;
}

// next[0] is where the next subset with one more member goes, next[1] with two more, and so on.
void Collinearity::visit(Rest candidates, std::span<double*> next) {
  while (!candidates.empty()) {
    const Candidate* candidate = candidates.front();
    candidates = candidates.subspan(1);
    const double value = border(*candidate) ? gamma(elimination_.size() + 1) : kInfinity;
    *next[0]++ = value;
    if (next.size() == 1 || candidates.empty()) continue;
    if (value < kInfinity) {
      visit(elimination_.add(candidate, candidates), next.subspan(1));
      elimination_.remove();
      continue;
    }
    // Whatever contains a singular subset is singular.
    Index supersets = 1;
    for (Index more = 1; more < std::ssize(next); ++more) {
      supersets = supersets * (std::ssize(candidates) + 1 - more) / more;
      next[more] += supersets;
    }
  }
}

}  // namespace pyident::subsets
