#include "noise/rows.hpp"

#include <algorithm>
#include <cmath>

namespace pyident {
namespace {

template <class Value>
PYIDENT_INLINE void store_weighted(const double* weight, Index cells, double* out, Value value) {
  for (Index i = 0; i < cells; i += kLanes) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      // An empty cell may hold NaN, which a weight of zero alone would not remove.
      const double weighted = weight[i + l] * value(i + l);
      out[i + l] = weight[i + l] != 0 ? weighted : 0;
    }
  }
}

PYIDENT_VECTORISED
double weigh_all(const Prediction& prediction, const double* observed, const double* weight,
                 double* rows, Index height) {
  const Index cells = prediction.cells;
  const double* model = prediction.at(0, 0);
  store_weighted(weight, cells, rows, [=](Index i) { return model[i]; });
  const double signal = lane_dot(rows, rows, cells);
  store_weighted(weight, cells, rows, [=](Index i) { return observed[i] - model[i]; });
  for (Index c = 1; c < prediction.columns; ++c) {
    const double* by_theta = prediction.at(0, c);
    store_weighted(weight, cells, rows + c * height, [=](Index i) { return by_theta[i]; });
  }
  return std::sqrt(signal);
}

// Modified Gram-Schmidt on [J r], which is as stable for least squares as Householder's QR
// (Björck 1967), and needs only whole-column operations. It does the columns [first, end) of J.
PYIDENT_VECTORISED
double orthogonalise(double* rows, Index height, Index first, Index end, Matrix& triangle) {
  const Index p = triangle.rows();
  double check = 0;
  for (Index j = first; j < end; ++j) {
    const double* pivot = rows + (j + 1) * height;
    const double squared = lane_dot(pivot, pivot, height);
    const double length = std::sqrt(squared);
    const double inverse = squared > 1e-290 ? 1 / squared : 0;
    check += squared;
    triangle(j, j) = length;
    for (Index k = j + 1; k <= p; ++k) {
      double* other = k < p ? rows + (k + 1) * height : rows;
      const double share = lane_dot(pivot, other, height) * inverse;
      triangle(j, k) = share * length;
      for (Index i = 0; i < height && j + 1 < p; i += kLanes) {
#pragma omp simd
        for (Index l = 0; l < kLanes; ++l) other[i + l] -= share * pivot[i + l];
      }
    }
  }
  return check;
}

}  // namespace

PYIDENT_VECTORISED
void weigh(const double* weight, const double* values, Index cells, double* out) {
  store_weighted(weight, cells, out, [=](Index i) { return values[i]; });
}

PYIDENT_VECTORISED
double squared_norm(const double* values, Index cells) { return lane_dot(values, values, cells); }

void Rows::reset(Index columns, Index height, Index filled) {
  stretches_.clear();
  columns_ = columns;
  height_ = round_up(height, kLanes);
  values_.resize(columns_ * height_);
  for (Index c = 0; c < columns_ && filled < height_; ++c) {
    std::fill(column(c) + filled, column(c) + height_, 0.0);
  }
}

double Rows::fill(const Prediction& prediction, const double* observed, const double* weight) {
  return weigh_all(prediction, observed, weight, values_.data(), height_);
}

void Rows::scale(Index rows, double factor) {
  for (Index c = 0; c < columns_; ++c) {
    for (Index i = 0; i < rows; ++i) (*this)(i, c) *= factor;
  }
}

bool Rows::factorise(const Grouping& grouping, Point& point) {
  const Index p = std::ssize(point.theta);
  const Index own = grouping.own;
  if (point.factor.columns() != p) {
    point.factor.clear(p);
    for (Index j = 0; j < p; ++j) {
      const Index group = grouping.group[j];
      const Index top = (group == kBorder ? grouping.groups - 1 : group) * own;
      point.factor.append(group == kBorder ? 0 : top, top + grouping.column[j] + 1, group);
    }
  }
  point.projection.resize(p);
  triangle_.reshape(columns_ - 1, columns_);
  double check = eliminate_groups(grouping, point);
  check += orthogonalise(values_.data(), height_, own, columns_ - 1, triangle_);
  store(grouping, kBorder, point);
  return std::isfinite(check);
}

// Each group's own columns are taken out of its rows, as in bundle adjustment.
double Rows::eliminate_groups(const Grouping& grouping, Point& point) {
  if (!std::ranges::is_sorted(stretches_, {}, &Stretch::group))
    std::ranges::stable_sort(stretches_, {}, &Stretch::group);
  double check = 0;
  auto next = stretches_.begin();
  for (Index group = 0; group < grouping.groups; ++group) {
    const auto first = next;
    Index count = 0;
    for (; next != stretches_.end() && next->group == group; ++next)
      count += next->end - next->first;
    const Index height = round_up(count, kLanes);
    of_group_.assign(columns_ * height, 0);
    const auto for_rows = [&](Index c, auto use) {
      double* at = of_group_.data() + c * height;
      for (const Stretch& stretch : std::span(first, next)) {
        for (Index i = stretch.first; i < stretch.end; ++i) use(*at++, (*this)(i, c));
      }
    };
    for (Index c = 0; c < columns_; ++c) for_rows(c, [](double& copy, double row) { copy = row; });
    check += orthogonalise(of_group_.data(), height, 0, grouping.own, triangle_);
    store(grouping, group, point);
    for (Index c = 0; c < columns_; c += c == 0 ? 1 + grouping.own : 1) {
      for_rows(c, [](double copy, double& row) { row = copy; });
    }
  }
  return check;
}

// The rows of the triangle that belong to a group, or to the border.
void Rows::store(const Grouping& grouping, Index group, Point& point) const {
  const bool border = group == kBorder;
  const Index top = (border ? grouping.groups - 1 : group) * grouping.own;
  const Index first = border ? grouping.own : 0;
  const Index end = border ? grouping.columns : grouping.own;
  for (Index c = first; c < grouping.columns; ++c) {
    const Index j = grouping.theta(group, c);
    for (Index i = first; i < std::min(c + 1, end); ++i) point.factor(top + i, j) = triangle_(i, c);
  }
  for (Index i = first; i < end; ++i) point.projection[top + i] = triangle_(i, grouping.columns);
}

}  // namespace pyident
