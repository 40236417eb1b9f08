// CVODES's BDF for one length of vector. It only decides when to factorise and to solve: the
// equations bring their own linear algebra.
#pragma once

#include "integrate/sundials.hpp"

namespace pyident {

class ImplicitEquations {
 public:
  virtual ~ImplicitEquations() = default;
  // Where rhs() or factorise() returns false, CVODES tries a shorter step.
  virtual bool rhs(double time, const double* z, double* out) = 0;
  // The inverse of the error that is allowed in each entry.
  virtual void weigh(const double* z, double* weights) const = 0;
  // I - γ·∂rhs/∂z
  virtual bool factorise(double time, const double* z, double gamma) = 0;
  virtual void solve(const double* b, double* x) const = 0;
};

class Bdf {
 public:
  enum class Outcome : std::uint8_t { failed, stepped, landed };

  // The length is a multiple of kLanes.
  Bdf(Index length, ImplicitEquations& equations);

  // The time is 0 again, so that the first small steps after a jump are resolved.
  void restart(double* z, double first_step);
  // One step, which does not pass `limit`. It sets z and the time.
  Outcome step(double limit, double* z, double& time);
  // Within the last step.
  void interpolate(double time, double* z);
  [[nodiscard]] int last_order() const;

 private:
  static void free_memory(void* memory);
  N_Vector view(double* values);

  // Each uses those above it, and is destroyed first.
  OwnedContext context_ = make_context();
  OwnedVector view_;
  Owned<SUNMatrix, SUNMatFreeEmpty> matrix_;  // a placeholder
  Owned<SUNLinearSolver, SUNLinSolFreeEmpty> solver_;
  Owned<void*, free_memory> memory_;
  Index steps_ = 0;  // since the restart
};

}  // namespace pyident
