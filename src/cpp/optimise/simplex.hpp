// Nelder and Mead's simplex, with the expansion made a line search (after Marsili-Libelli 2003)
// and with coefficients that depend on the dimension (Gao and Han 2012). It moves by costs alone.
// With the line search it also tries the minimum of a quadratic through the costs that it has seen.
#pragma once

#include "optimise/quadratic_model.hpp"
#include "optimise/search.hpp"

namespace pyident {

struct SimplexOptions {
  bool line_search = true;
  // A descent ends when the costs at the vertices agree within the sum of these two,
  double cost_absolute = 0;
  double cost_relative = 0;
  // and the vertices within each of these. The second is a share of each variable's size.
  double x_absolute = kInfinity;
  double x_relative = kInfinity;
  Index most_restarts = std::numeric_limits<Index>::max();
};

class Simplex {
 public:
  // Descends from the best point, and restarts until a fresh simplex gains nothing. If that point
  // is linearised, the relative offset sets the tolerances on the cost, and can end it sooner.
  Task minimise(Search& search, SimplexOptions options);

 private:
  using Vertex = QuadraticModel::Sample;
  // A parameter that moves, on the search scale.
  struct Axis {
    Index parameter;
    double lower;
    double upper;
    double edge = 0;  // of the latest fresh simplex
    double least_edge = 0;
    double resolution = 0;  // within which the vertices must agree
  };

  Task build(Search& search, SimplexOptions options, Index restart);
  void set_edge(Index k, double edge);
  Task probe_edge(Search& search, Index k, double visible);
  [[nodiscard]] double change_along(Index k) const {
    return std::abs(vertices_[k + 1].cost - vertices_[0].cost);
  }
  Task descend(Search& search, SimplexOptions options);
  Task evaluate_vertices(Search& search, Index first, Index end);
  Task iterate(Search& search, bool line_search);
  Task expand_along_line(Search& search);
  Task follow_model(Search& search);
  [[nodiscard]] Index best_to_replace(const Vector& x) const;
  Task shrink(Search& search, double factor);
  void remember(double gamma, double cost);
  Task snap_to_bounds(Search& search);
  [[nodiscard]] double on_line(double gamma, Index k) const {
    return centroid_[k] + gamma * (centroid_[k] - vertices_.back().x[k]);
  }
  Point& place(const Search& search, double gamma, Point& point) const;
  Point& locate(const Search& search, const Vector& x, Point& point) const;
  void replace_worst(double gamma, double cost);
  [[nodiscard]] double extent(Index k) const;
  [[nodiscard]] bool has_collapsed(const SimplexOptions& options) const;

  std::vector<Axis> axes_;
  bool postponed_ = false;        // the simplex is flat along some axis
  std::vector<Vertex> vertices_;  // from the best to the worst
  Vector centroid_;
  std::vector<Point> points_;
  double gamma_ = 0;  // the best place on the line through the centroid, and its cost
  double cost_ = 0;

  QuadraticModel model_;
  QuadraticModel::Step step_;
  double radius_ = 0;
  Index patience_ = 0;  // the iterations between two trials of the model
  Index waited_ = 0;
};

}  // namespace pyident
