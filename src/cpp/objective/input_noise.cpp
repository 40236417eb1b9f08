#include "objective/input_noise.hpp"

#include <cmath>

namespace pyident {
namespace {

// Removes from `values` what the first `count` columns of an orthonormal basis span.
void project_out(const Matrix& basis, Index count, std::span<double> values) {
  for (Index k = 0; k < count; ++k) {
    const double share = dot(basis.column(k), values);
    for (Index i = 0; i < basis.rows(); ++i) values[i] -= share * basis(i, k);
  }
}

}  // namespace

Index InputNoise::extra_rows(const DataSet& data) {
  Index sources = 0;
  for (const CorrelatedCells& group : data.correlated) sources += group.sources;
  return sources;
}

void InputNoise::apply(const DataSet& data, const Prediction& prediction, Rows& rows,
                       Index first_extra) {
  for (const CorrelatedCells& group : data.correlated) {
    const Index members = std::ssize(group.cells);
    const Index height = members + group.sources;
    const auto gain = [&](const CorrelatedCells::Link& link, Index column) {
      const Index cell = group.cells[link.member];
      return link.sd == 0
                 ? 0
                 : data.weight[cell] * link.sd * prediction.at(1 + link.input, column)[cell];
    };

    basis_.assign(height, group.sources, 0);
    for (const auto& link : group.links) basis_(link.member, link.source) = gain(link, 0);
    for (Index k = 0; k < group.sources; ++k) {
      basis_(members + k, k) = 1;
      const std::span<double> column(&basis_(0, k), height);
      project_out(basis_, k, column);
      const double length = std::sqrt(dot(column, column));
      for (double& entry : column) entry /= length;
    }

    for (Index c = 0; c < rows.columns(); ++c) {
      column_.assign(height, 0);
      for (Index i = 0; i < members; ++i) column_[i] = rows(group.cells[i], c);
      for (const auto& link : group.links) {
        // What is left of the residual column is (r - A·u, -u).
        if (c > 0) column_[link.member] -= gain(link, c) * rows(first_extra + link.source, 0);
      }
      project_out(basis_, group.sources, column_);
      for (Index i = 0; i < members; ++i) rows(group.cells[i], c) = column_[i];
      for (Index k = 0; k < group.sources; ++k) rows(first_extra + k, c) = column_[members + k];
    }
    first_extra += group.sources;
  }
}

}  // namespace pyident
