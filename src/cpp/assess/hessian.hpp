// The Hessian to sixth order, with a search for the step (Marsili-Libelli 2003, Appendix A).
//
// With D(δ) the central second difference, H(δ) = (64·D(δ/4) - 20·D(δ/2) + D(δ))/45 + O(δ⁶). The
// steps form a ladder of halvings, so each further H costs one D. η(δ) = ‖H(δ) - H(δ/2)‖ falls
// with δ until noise takes over; the search ends at the tolerance or when η clearly rises.
//
// Where the gradient is exact, D is its central difference. That has the same series in δ, and
// takes 2p points in place of 2p²: two for each colour, where the directions have blocks.
#pragma once

#include <map>

#include "assess/directions.hpp"
#include "optimise/task.hpp"

namespace pyident {

struct HessianOptions {
  double step = 1;          // the first δ
  double tolerance = 1e-8;  // on η, relative to ‖H‖
  int halvings = 16;        // how far the ladder may go down and up; neither: H(step) alone
  int doublings = 0;
  Index judged = 0;  // η is taken over the first so many directions
  // The step along direction k is δ·lengths[k]. Empty: δ along each.
  std::span<const double> lengths;
  bool tight = false;
  bool gradients = false;
};

class Hessian {
 public:
  // Differences the cost along the columns of `directions`, in whose coordinates the result is.
  Task compute(EvaluationPort& port, std::span<const double> theta, const Directions& directions,
               HessianOptions options);
  // D(δ) of the gradients alone, for a δ that is short. Its asymmetry is taken as its error.
  Task difference_once(EvaluationPort& port, std::span<const double> theta,
                       const Directions& directions, HessianOptions options);
  // From D(δ) and D(δ/2) of the gradients, for a δ that is short. The error is that of the second.
  Task difference_twice(EvaluationPort& port, std::span<const double> theta,
                        const Directions& directions, HessianOptions options);
  // After `compute`, the error of each entry: its change when the step is halved, plus rounding.
  Task estimate_errors(Matrix& errors);

  // Among the first `count` directions, in rising order.
  [[nodiscard]] Vector eigenvalues(Index count) const;
  // Calls visit(i, j, entry) for all entries that are not zero by their shape.
  template <class Visit>
  void for_each_entry(Visit visit) const {
    for (Index c = 0; c < matrix.columns(); ++c) {
      for (Index i = 0; i < matrix.rows(); ++i) {
        const Index j = partner(i, c);
        if (j >= 0) visit(i, j, matrix(i, c));
        if (j >= 0 && !is_mirrored(i, j)) visit(j, i, matrix(i, c));
      }
    }
  }

  Matrix matrix;  // [direction][colour]
  double step = 0;
  double error = 0;                  // η, relative; infinite if no step gave a finite result
  std::map<double, double> history;  // η at each δ that was tried

 private:
  // The point θ + a·(direction i) + b·(direction j). Without a matrix to add to, it is the centre.
  // With gradients, it is θ + a·(all directions of colour j), each times its length.
  struct Corner {
    Matrix* difference = nullptr;
    Index i = 0;
    Index j = 0;
    double a = 0;
    double b = 0;
  };
  struct Rung {
    int level;      // halvings of the first step
    double change;  // ‖H(δ) - H(δ/2)‖
    double eta;     // the same, relative to ‖H‖
  };

  void begin(EvaluationPort& port, std::span<const double> theta, const Directions& directions,
             const HessianOptions& options);
  Task add_levels(int first, int last);
  void add_gradient(const Corner& corner, const Point& point);
  double symmetrise(Matrix& difference) const;
  Task evaluate_corners();
  void extrapolate(int level, Matrix& result) const;
  Rung compare(int level);
  [[nodiscard]] Rung distance(int level, const Matrix& coarse, const Matrix& fine) const;
  // The direction of a colour with which direction i has an entry, or -1.
  [[nodiscard]] Index partner(Index i, Index colour) const {
    return directions_->column_at(directions_->block(i), colour);
  }
  // Whether entry (j, i) is kept as well as (i, j). The border's rows have none for the blocks.
  [[nodiscard]] bool is_mirrored(Index i, Index j) const {
    return directions_->block(i) == directions_->block(j);
  }
  [[nodiscard]] double length(Index k) const {
    return options_.lengths.empty() ? 1 : options_.lengths[k];
  }
  [[nodiscard]] double step_at(int level) const { return std::ldexp(options_.step, -level); }

  EvaluationPort* port_ = nullptr;
  std::span<const double> theta_;
  const Directions* directions_ = nullptr;
  HessianOptions options_;
  double centre_ = 0;
  int level_ = 0;  // of the result
  std::map<int, Matrix> differences_;
  std::vector<Corner> corners_;
  std::vector<Point> points_;
  Matrix finer_;
  Vector gradient_;
  Vector shift_;
};

}  // namespace pyident
