// Whether the residuals contradict the model or its noise. docs/methods.md has the statistics.
//
// A limit is the larger of a critical value and the least effect that matters, so a test neither
// cries wolf on few observations nor minds a trifle in very many. Nothing here depends on the order
// of the user's rows. Each culprit is an output, but those of unequal noise and of a shared error
// are parameters, and that of an input's conflict is the noisy input.
#pragma once

#include "assess/checks.hpp"
#include "assess/estimate.hpp"

namespace pyident {

// These two are judged by the worst of several figures, so they are allowed more: a mean square of
// twice the rest, and a factor of 1.5 on one standard error, with which an interval covers 81%.
inline constexpr double kMeanSquareRatio = 2;
inline constexpr double kErrorRatio = 1.5;

class GoodnessOfFit {
 public:
  // A `linear` model has exact intervals even where it explains nothing.
  void test(Estimate& estimate, bool linear, Findings& findings);

 private:
  struct Observation {
    Index series;  // neighbours are compared only within one
    double along;
    double fitted;
    Index cell;
    Index position;  // of its experiment in the data set
  };
  // Of the means of some groups of neighbouring observations, each times the root of its size.
  struct Groups {
    double count = 0;
    double squares = 0;
    double leverage = 0;  // the degrees of freedom that the fit takes from them
    double pairs = 0;     // of neighbours in one series
    double products = 0;
    double overlap = 0;  // the same products, of the rows of Q
    // Of the scatter within the groups that say nothing of the noise that matters: their values are
    // all alike, as when a start is entered as 100%, or the model there depends on no parameter.
    double idle_count = 0;
    double idle_dof = 0;
    double idle_squares = 0;

    [[nodiscard]] double dof() const { return count - leverage; }
  };

  struct Products {
    double total = 0;
    double spread = 0;  // the sum of their squares, row by row
  };

  void standardise(Estimate& estimate);
  void orthonormalise(Estimate& estimate, bool reweighed);
  // Calls visit(direction, entry).
  template <class Visit>
  void for_row_of_q(const Observation& one, Visit visit) const {
    const Index* direction = direction_.data() + one.position * q_.rows();
    for (const double entry : q_.column(one.cell)) visit(*direction++, entry);
  }

  // In patterns.cpp.
  void choose_axes(const DataSet& data);
  void sort_along(const DataSet& data, Index axis, std::span<Observation> own) const;
  template <class Begins>
  Groups group(std::span<const Observation> own, Begins begins);
  void test_pattern(const DataSet& data, Index output, const Groups& each, Findings& findings);

  [[nodiscard]] bool is_exact(const DataSet& data, const Observation& one) const;
  void test_noise_estimate(const Estimate& estimate, Findings& findings) const;
  Finding shared_start(const Estimate& estimate, Index output, const Groups& each);
  void test_shared_inputs(Estimate& estimate, Findings& findings);
  Finding against_constant(Estimate& estimate, bool linear);
  void add_rows(const DataSet& data, const Experiment& run, Products& sums) const;
  void test_spread(const Estimate& estimate, double variance, Findings& findings);

  std::vector<std::vector<Observation>> by_output_;
  std::vector<Index> axes_;
  Index outputs_ = 0;  // those with observations
  Buffer reweight_;
  Buffer residuals_;
  Matrix q_;  // the whitened Jacobian with orthonormal columns, as [colour][cell]
  // [position][colour]: the direction that has the colour there, or one past the resolved ones.
  std::vector<Index> direction_;
  Buffer leverage_;
  Buffer column_;
  Vector mean_row_;
  Vector last_row_;
};

}  // namespace pyident
