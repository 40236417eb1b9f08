#include "bindings/bindings.hpp"
#include "subsets/collinearity.hpp"
#include "subsets/searches.hpp"

namespace pyident::bindings {
namespace {

using namespace subsets;

// Runs a search without the GIL. Gives its answer, and how much of the budget it spent.
template <class Search>
auto search(const NumPy<double>& values, double singular, Index limit, const Search& run) {
  check(values.ndim() == 2, "columns must have a row for each parameter");
  const Columns columns{values.data(), values.shape(1), values.shape(0), singular};
  const py::object no_progress = py::none();
  Budget budget(limit, make_poll(no_progress));
  const py::gil_scoped_release release;
  auto answer = run(columns, budget);
  return std::pair(std::move(answer), budget.spent());
}

py::array all(const NumPy<double>& values, double singular, const std::vector<Index>& counts) {
  check(!counts.empty(), "counts is empty");
  Index total = 0;
  for (const Index count : counts) total += count;
  NumPy<double> gamma(total);
  std::span<double> rest(gamma.mutable_data(), total);
  std::ranges::fill(rest, kInfinity);
  std::vector<std::span<double>> by_size;
  for (const Index count : counts) {
    by_size.push_back(rest.first(count));
    rest = rest.subspan(count);
  }
  search(values, singular, 0, [&](const Columns& columns, Budget& budget) {
    Collinearity(columns, std::ssize(counts), budget).of_all(by_size);
    return true;
  });
  return gamma;
}

auto best(const NumPy<double>& values, double singular, const Subset& guess, Index limit) {
  check(!guess.empty(), "guess is empty");
  return search(values, singular, limit, [&](const Columns& columns, Budget& budget) {
    return least_collinear(columns, guess, budget);
  });
}

auto largest(const NumPy<double>& values, double threshold, Index most, Index limit) {
  return search(values, kInfinity, limit, [&](const Columns& columns, Budget& budget) {
    return largest_below(columns, threshold, most, budget);
  });
}

py::tuple minimal(const NumPy<double>& values, double threshold, Index most, Index limit) {
  const auto run = [&](const Columns& columns, Budget& budget) {
    return minimal_above(columns, threshold, most, budget);
  };
  const MinimalSubsets result = search(values, kInfinity, limit, run).first;
  return py::make_tuple(result.found, result.searched_size, result.complete);
}

}  // namespace

void bind_subsets(py::module_& module) {
  module.def("all", &all);
  module.def("best", &best);
  module.def("largest", &largest);
  module.def("minimal", &minimal);
}

}  // namespace pyident::bindings
