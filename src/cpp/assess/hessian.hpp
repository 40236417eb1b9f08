// The Hessian to sixth order, with a search for the step (Marsili-Libelli 2003, Appendix A).
//
// With D(δ) the central second difference, H(δ) = (64·D(δ/4) - 20·D(δ/2) + D(δ))/45 + O(δ⁶). The
// steps form a ladder of halvings, so each further H costs one D. η(δ) = ‖H(δ) - H(δ/2)‖ falls
// with δ until noise takes over; the search ends at the tolerance or when η clearly rises.
//
// Where the gradient is exact, D is its central difference. That has the same series in δ, and
// takes 2p points in place of 2p².
#pragma once

#include <map>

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
  Task compute(EvaluationPort& port, std::span<const double> theta, const Matrix& directions,
               HessianOptions options);
  // D(δ) of the gradients alone, for a δ that is short. Its asymmetry is taken as its error.
  Task difference_once(EvaluationPort& port, std::span<const double> theta,
                       const Matrix& directions, HessianOptions options);
  // After `compute`, the error of each entry: its change when the step is halved, plus rounding.
  Task estimate_errors(Matrix& errors);

  Matrix matrix;
  double step = 0;
  double error = 0;                  // η, relative; infinite if no step gave a finite result
  std::map<double, double> history;  // η at each δ that was tried

 private:
  // The point θ + a·(direction i) + b·(direction j). Without a matrix to add to, it is the centre.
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

  void begin(EvaluationPort& port, std::span<const double> theta, const Matrix& directions,
             const HessianOptions& options);
  Task add_levels(int first, int last);
  void add_gradient(const Corner& corner, const Point& point);
  double symmetrise(Matrix& difference) const;
  Task evaluate_corners();
  void extrapolate(int level, Matrix& result) const;
  Rung compare(int level);
  [[nodiscard]] double length(Index k) const {
    return options_.lengths.empty() ? 1 : options_.lengths[k];
  }
  [[nodiscard]] double step_at(int level) const { return std::ldexp(options_.step, -level); }

  EvaluationPort* port_ = nullptr;
  std::span<const double> theta_;
  const Matrix* directions_ = nullptr;
  HessianOptions options_;
  double centre_ = 0;
  int level_ = 0;  // of the result
  std::map<int, Matrix> differences_;
  std::vector<Corner> corners_;
  std::vector<Point> points_;
  Matrix finer_;
  Vector gradient_;
};

}  // namespace pyident
