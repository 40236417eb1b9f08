// One fit: a sequence of optimisers from one start.
#pragma once

#include "model/data_set.hpp"
#include "optimise/bfgs.hpp"
#include "optimise/head_start.hpp"
#include "optimise/levenberg_marquardt.hpp"
#include "optimise/simplex.hpp"

namespace pyident {

enum class Method : std::uint8_t { automatic, lm, simplex, plain_simplex, bfgs };

struct FitOptions {
  std::vector<Method> methods;  // none: only examine the start
  Index max_evaluations = 0;    // for all of them, on top of their own budgets; 0: none
  double target_offset = 0;     // 0: as close as the model can resolve
};

// It keeps its work space from one fit to the next.
class Fitter {
 public:
  Task fit(EvaluationPort& port, std::span<const double> start, std::span<const std::uint8_t> held,
           const FitOptions& options);

  Status status = Status::ok;
  Search search;

 private:
  using Scaling = LevenbergMarquardt::Scaling;

  Task begin(double tolerance_factor);
  Task run(Method method, Scaling scaling = Scaling::column_norms);
  Task fit_automatically();

  LevenbergMarquardt levenberg_marquardt_;
  Bfgs bfgs_;
  Simplex simplex_;
  HeadStart head_start_;
  Vector start_;
  bool may_project_ = false;
  Point first_result_;
};

}  // namespace pyident
