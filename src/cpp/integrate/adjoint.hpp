// The adjoint method, for one run. If the cost depends on the samples by w, then λ is its
// derivative by the states at a time, and q is the part of its gradient that arises after that
// time:
//
//   -dλ/dt = (∂f/∂x)ᵀ·λ,    -dq/dt = (∂f/∂θ)ᵀ·λ,    and λ gains w at each sample.
//
// CVODES integrates both from the end of a tape to its beginning. They form one vector, so that
// Newton's iteration corrects q together with λ: else a fast reaction magnifies the error of λ in
// q.
#pragma once

#include <span>

#include "integrate/bdf.hpp"
#include "integrate/newton_matrix.hpp"
#include "integrate/tape.hpp"
#include "model/problem.hpp"
#include "model/status.hpp"

namespace pyident {

class Adjoint final : private ImplicitEquations {
 public:
  struct Run {
    const Tape* tape = nullptr;
    const Binding* binding = nullptr;
    std::span<const double> times;  // of the samples
    Vector weights;                 // w, as [sample][state]
  };

  Adjoint(const Problem& problem, Heartbeat heartbeat);

  // Adds the run's part to the gradient by θ, and says whether it could. `size` is the change of
  // the cost that counts as large, and sets the absolute tolerances.
  bool add_gradient(const Run& run, std::span<const double> theta, double size,
                    std::span<double> gradient);

 private:
  void prepare(std::span<const double> theta, double size);
  void take_sample();
  bool go_through(const Tape::Stretch& stretch);
  bool go_back(double from, double to);
  bool restart(double span);
  bool linearise(double elapsed);
  void multiply(const double* z, double* out) const;
  [[nodiscard]] double scale(Index i, double value) const;

  bool rhs(double time, const double* z, double* out) override;
  void weigh(const double* z, double* weights) const override;
  bool factorise(double time, const double* z, double gamma) override;
  void solve(const double* b, double* x) const override;

  const Problem& problem_;
  const Function& f_;
  Heartbeat heartbeat_;
  Index states_;
  Index length_;  // of λ and q, padded
  Bdf bdf_;
  NewtonMatrix newton_;
  Function transposed_;        // the pattern of (∂f/∂x)ᵀ
  std::vector<int> source_;    // of each of its entries, in the result of f.derivative
  std::vector<int> by_theta_;  // the entries of ∂f/∂θ that have a column

  const Run* run_ = nullptr;
  const Tape::Stretch* stretch_ = nullptr;
  Index rows_left_ = 0;
  Index steps_ = 0;
  double from_ = 0;  // CVODES's time counts backwards from here
  double linearised_at_ = kNaN;
  Buffer z_;  // a value for each variable of the tape
  Vector peak_;
  Vector greatest_scale_;
  Vector at_;
  Vector derivative_;
  Vector partials_;         // of `transposed_`, laid out as f.derivative would
  Vector newton_by_theta_;  // γ·∂f/∂θ, as it was at the factorisation
  Vector work_;
};

}  // namespace pyident
