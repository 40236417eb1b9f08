// A linear least-squares problem, min ‖r - J·δ‖, whose rows stand for the terms of the cost.
#pragma once

#include "model/grouping.hpp"
#include "objective/point.hpp"

namespace pyident {

// out = weight · values, or zero where the weight is. `cells` is a multiple of kLanes.
void weigh(const double* weight, const double* values, Index cells, double* out);
double squared_norm(const double* values, Index cells);

class Rows {
 public:
  // Column 0 is r, and the others are J. The rows from `filled` on are set to zero.
  void reset(Index columns, Index height, Index filled);

  [[nodiscard]] Index columns() const { return columns_; }
  [[nodiscard]] Index height() const { return height_; }
  double* column(Index c) { return values_.data() + c * height_; }
  double& operator()(Index row, Index c) { return values_[c * height_ + row]; }

  // The first `cells` rows become weight · (observed - model) and weight · ∂model/∂θ, or zero
  // where the weight is. Returns the norm of weight · model.
  double fill(const Prediction& prediction, const double* observed, const double* weight);
  void scale(Index rows, double factor);

  // Sets the point's factor and projection, and spoils the rows. Returns whether all is finite.
  bool factorise(const Grouping& grouping, Point& point);

  // Where there are groups, factorise() needs the rows of each. reset() forgets them.
  void assign(Index group, Index first, Index end) { stretches_.push_back({group, first, end}); }

 private:
  struct Stretch {
    Index group;
    Index first;
    Index end;
  };

  double eliminate_groups(const Grouping& grouping, Point& point);
  void store(const Grouping& grouping, Index group, Point& point) const;

  Index columns_ = 0;
  Index height_ = 0;
  Buffer values_;
  std::vector<Stretch> stretches_;
  Buffer of_group_;
  Matrix triangle_;  // with the projection as its last column
};

}  // namespace pyident
