#include "integrate/called_model.hpp"

#include <algorithm>
#include <cmath>
#include <iterator>
#include <utility>

namespace pyident {
namespace {

// `columns` is [key][row]. Gives one row of each kind, in rising order, and sets same_as[row]
// to the row of its kind. A row that holds NaN is left out, and is the same only as itself.
std::vector<Index> distinct_rows(const Vector& columns, std::vector<Index>& same_as) {
  const Index rows = std::ssize(same_as);
  std::vector<Index> order;
  order.reserve(rows);
  for (Index row = 0; row < rows; ++row) {
    bool complete = true;
    for (Index at = row; at < std::ssize(columns); at += rows) complete &= !std::isnan(columns[at]);
    same_as[row] = row;
    if (complete) order.push_back(row);
  }
  const auto precedes = [&](Index a, Index b) {
    for (Index at = 0; at < std::ssize(columns); at += rows) {
      if (columns[at + a] != columns[at + b]) return columns[at + a] < columns[at + b];
    }
    return false;
  };
  if (!std::ranges::is_sorted(order, precedes)) std::ranges::sort(order, precedes);
  Index kinds = 0;
  for (const Index row : order) {
    if (kinds == 0 || precedes(order[kinds - 1], row)) order[kinds++] = row;
    same_as[row] = order[kinds - 1];
  }
  order.resize(kinds);
  return order;
}

}  // namespace

BlackBox as_black_box(CalledModel model, std::vector<Index> predictors, std::vector<Index> values) {
  // The rows are sorted first by the values that are not slots, so that each call gets a stretch.
  std::vector<Index> keys;
  std::ranges::copy_if(values, std::back_inserter(keys), [](Index source) { return source >= 0; });
  keys.insert(keys.end(), predictors.begin(), predictors.end());
  return [model = std::move(model), predictors = std::move(predictors), values = std::move(values),
          keys](std::span<const double> slots, std::span<const double> time,
                std::span<const double> covariates, std::span<double> out) {
    const Index rows = std::ssize(time);
    const Index outputs = std::ssize(out) / rows;
    const auto read = [&](Index source, Index row) {
      if (source < 0) return slots[-1 - source];
      return source == 0 ? time[row] : covariates[(source - 1) * rows + row];
    };
    Vector columns;
    columns.reserve(keys.size() * rows);
    for (const Index source : keys) {
      for (Index row = 0; row < rows; ++row) columns.push_back(read(source, row));
    }
    std::vector<Index> same_as(rows);
    const std::vector<Index> distinct = distinct_rows(columns, same_as);

    Vector numbers(values.size());
    Vector found;
    for (auto first = distinct.begin(); first != distinct.end();) {
      std::ranges::transform(values, numbers.begin(), [&](Index v) { return read(v, *first); });
      const auto end = std::find_if(first + 1, distinct.end(), [&](Index row) {
        return std::ranges::any_of(values,
                                   [&](Index v) { return read(v, row) != read(v, *first); });
      });
      const std::span<const Index> asked(std::exchange(first, end), end);
      const Index count = std::ssize(asked);
      columns.clear();
      for (const Index source : predictors) {
        for (const Index row : asked) columns.push_back(read(source, row));
      }
      found.assign(outputs * count, kNaN);
      if (!model(count, columns, numbers, found)) return false;
      for (Index i = 0; i < outputs; ++i) {
        for (Index k = 0; k < count; ++k) out[i * rows + asked[k]] = found[i * count + k];
      }
    }
    for (Index i = 0; i < outputs; ++i) {
      for (Index row = 0; row < rows; ++row) out[i * rows + row] = out[i * rows + same_as[row]];
    }
    return true;
  };
}

}  // namespace pyident
