#include "model/grouping.hpp"

#include <numeric>

namespace pyident {
namespace {

// With fewer parameters in all groups together, full matrices are about as quick.
constexpr Index kFewestInGroups = 16;

// Whether the cost is a sum with a term for each experiment, and the information is JᵀJ.
bool is_separable(const NoiseModel& noise) {
  return noise.form() != CostForm::concentrated && !noise.robust() &&
         !noise.takes_observed_information() &&
         std::ranges::count(noise.inputs, Scope::all, &NoisyInput::scope) == 0;
}

}  // namespace

Grouping::Grouping(const Table& table, const NoiseModel& noise, Index parameters)
    : columns(parameters), order(parameters), group(parameters, kBorder) {
  std::iota(order.begin(), order.end(), 0);
  column = order;
  if (table.bindings.size() < 2 || !is_separable(noise)) return;

  const std::vector<int>& first = table.bindings[0].theta_of_parameter;
  std::vector<Index> varying;
  std::vector<Index> shared;
  for (Index k = 0; k < std::ssize(first); ++k) {
    const auto differs = [&](const Binding& one) { return one.theta_of_parameter[k] != first[k]; };
    if (std::ranges::any_of(table.bindings, differs)) {
      varying.push_back(k);
    } else if (first[k] >= 0) {
      shared.push_back(first[k]);
    }
  }
  const Index in_groups = parameters - std::ssize(shared);
  if (varying.empty() || in_groups < kFewestInGroups) return;

  // An entry of θ that no experiment of this table reads has a group without experiments. Those of
  // one parameter follow each other in θ, in the same order of groups as every other's.
  own = std::ssize(varying);
  groups = in_groups / own;
  columns = own + std::ssize(shared);
  std::erase_if(order, [&](Index j) { return std::ranges::binary_search(shared, j); });
  for (Index k = 0; const Index j : order) {
    column[j] = k / groups;
    group[j] = k++ % groups;
  }
  std::ranges::stable_sort(order, {}, [this](Index j) { return group[j]; });
  for (Index k = own; const Index j : shared) {
    order.push_back(j);
    column[j] = k++;
  }
  for (const Binding& one : table.bindings) {
    group_by_experiment.push_back(group[one.theta_of_parameter[varying[0]]]);
  }
}

}  // namespace pyident
