#include "integrate/called_model.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {
namespace {

// `columns` is [predictor][row]. Gives one row of each kind, in rising order, and sets place[row]
// to the position of its kind, or to -1 if it holds NaN.
std::vector<Index> distinct_rows(const Vector& columns, std::vector<Index>& place) {
  const Index rows = std::ssize(place);
  std::vector<Index> order;
  order.reserve(rows);
  for (Index row = 0; row < rows; ++row) {
    bool complete = true;
    for (Index at = row; at < std::ssize(columns); at += rows) complete &= !std::isnan(columns[at]);
    place[row] = -1;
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
    place[row] = kinds - 1;
  }
  order.resize(kinds);
  return order;
}

}  // namespace

BlackBox as_black_box(CalledModel model, std::vector<Index> predictors, std::vector<Index> values) {
  return [model = std::move(model), predictors = std::move(predictors), values = std::move(values)](
             std::span<const double> slots, std::span<const double> time,
             std::span<const double> covariates, std::span<double> out) {
    const Index rows = std::ssize(time);
    Vector columns;
    for (const Index source : predictors) {
      if (source < 0) {
        columns.insert(columns.end(), rows, slots[-1 - source]);
      } else {
        const auto column = source == 0 ? time : covariates.subspan((source - 1) * rows, rows);
        columns.insert(columns.end(), column.begin(), column.end());
      }
    }
    std::vector<Index> place(rows);
    const std::vector<Index> asked = distinct_rows(columns, place);
    const Index count = std::ssize(asked);
    if (count == 0) return true;

    Vector arguments;
    arguments.reserve(predictors.size() * count + values.size());
    for (Index at = 0; at < std::ssize(columns); at += rows) {
      for (const Index row : asked) arguments.push_back(columns[at + row]);
    }
    for (const Index slot : values) arguments.push_back(slots[slot]);
    const Index outputs = std::ssize(out) / rows;
    Vector found(outputs * count, kNaN);
    const std::span<const double> all(arguments);
    if (!model(count, all.first(predictors.size() * count), all.last(values.size()), found)) {
      return false;
    }
    for (Index i = 0; i < outputs; ++i) {
      for (Index row = 0; row < rows; ++row) {
        if (place[row] >= 0) out[i * rows + row] = found[i * count + place[row]];
      }
    }
    return true;
  };
}

}  // namespace pyident
