// Nelder and Mead's simplex, with the expansion made a line search (after Marsili-Libelli 2003)
// and with coefficients that depend on the dimension (Gao and Han 2012). It uses costs alone.
#pragma once

#include <array>

#include "optimise/search.hpp"

namespace pyident {

struct SimplexOptions {
  bool line_search = true;
  // A descent ends when the costs at the vertices differ by less than
  // absolute + relative · |lowest cost|, and the vertices by less than `extent`.
  double absolute = 0;
  double relative = 0;
  double extent = kInfinity;
  double tolerance_factor = 1;  // of the integration, while the simplex is large
};

class Simplex {
 public:
  // Descends from `lowest`, whose cost is known, and replaces it. The first simplex has the given
  // edges on the search scale; a parameter whose edge is 0 stays.
  Task descend(Search& search, Point& lowest, std::span<const double> edges,
               SimplexOptions options);
  // Descends and restarts until the relative offset is small.
  Task minimise(Search& search, bool line_search);

 private:
  struct Vertex {
    Vector x;
    double cost = 0;
  };

  Task contract(Search& search, SimplexOptions options, bool knows_first);
  Task evaluate_vertices(Search& search, Index first);
  Task iterate(Search& search, bool line_search);
  Task expand_along_line(Search& search);
  Task snap_to_bounds(Search& search, Point& lowest);
  void place(const Search& search, double gamma, Point& point) const;
  void locate(const Search& search, std::span<const double> x, Point& point) const;
  void replace_worst(double gamma, double cost);
  [[nodiscard]] double extent(Index k) const;
  [[nodiscard]] bool has_collapsed(const SimplexOptions& options) const;

  std::vector<Index> moving_;
  Vector lower_;
  Vector upper_;
  Vector origin_;                 // θ, for the parameters that stay
  std::vector<Vertex> vertices_;  // from the best to the worst
  Vector centroid_;
  std::vector<Point> points_;
  double gamma_ = 0;  // the best place on the line through the centroid, and its cost
  double cost_ = 0;
};

}  // namespace pyident
