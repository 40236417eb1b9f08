#include "integrate/bdf.hpp"

#include <cvodes/cvodes.h>
#include <nvector/nvector_serial.h>

#include <stdexcept>
#include <string>

namespace pyident {
namespace {

// Orders 3 to 5 are unstable for a lightly damped oscillation that is faster than the step, which
// then stays short for ever. CVODES can detect that, but doing so from the first step made some
// gradients in the benchmark about 10% slower. Few sound stretches between events are this long.
constexpr Index kStepsBeforeDetection = 5000;

void require(int flag) {
  if (flag < 0) throw std::runtime_error("A call to CVODES gave the flag " + std::to_string(flag));
}

ImplicitEquations& equations_at(void* user) { return *static_cast<ImplicitEquations*>(user); }

int rhs(double time, N_Vector z, N_Vector out, void* user) {
  return equations_at(user).rhs(time, NV_DATA_S(z), NV_DATA_S(out)) ? 0 : 1;
}

int weigh(N_Vector z, N_Vector weights, void* user) {
  equations_at(user).weigh(NV_DATA_S(z), NV_DATA_S(weights));
  return 0;
}

// The Jacobian costs no more than dz/dt, so it is always fresh.
int factorise(double time, N_Vector z, N_Vector /*rhs*/, SUNMatrix /*matrix*/,
              sunbooleantype /*may_reuse*/, sunbooleantype* is_fresh, double gamma, void* user,
              N_Vector /*work1*/, N_Vector /*work2*/, N_Vector /*work3*/) {
  *is_fresh = SUNTRUE;
  return equations_at(user).factorise(time, NV_DATA_S(z), gamma) ? 0 : 1;
}

int solve(SUNLinearSolver solver, SUNMatrix /*matrix*/, N_Vector x, N_Vector b,
          double /*tolerance*/) {
  equations_at(solver->content).solve(NV_DATA_S(b), NV_DATA_S(x));
  return SUN_SUCCESS;
}

}  // namespace

Bdf::Bdf(Index length, ImplicitEquations& equations)
    : view_(make_view(length, context_.get())),
      matrix_(created(SUNMatNewEmpty(context_.get()))),
      solver_(created(SUNLinSolNewEmpty(context_.get()))),
      memory_(created(CVodeCreate(CV_BDF, context_.get()))) {
  solver_->content = &equations;
  solver_->ops->gettype = [](SUNLinearSolver) { return SUNLINEARSOLVER_DIRECT; };
  solver_->ops->solve = solve;
  matrix_->ops->zero = [](SUNMatrix) { return SUNErrCode{SUN_SUCCESS}; };
  void* memory = memory_.get();
  Buffer zero(length);
  require(CVodeInit(memory, rhs, 0, view(zero.data())));
  require(CVodeSetUserData(memory, &equations));
  require(CVodeWFtolerances(memory, weigh));
  require(CVodeSetLinearSolver(memory, solver_.get(), matrix_.get()));
  require(CVodeSetLinSysFn(memory, factorise));
  require(CVodeSetMaxHnilWarns(memory, -1));
  require(CVodeSetMaxErrTestFails(memory, 20));
  require(CVodeSetMaxConvFails(memory, 30));
}

void Bdf::restart(double* z, double first_step) {
  steps_ = 0;
  require(CVodeReInit(memory_.get(), 0, view(z)));
  require(CVodeSetInitStep(memory_.get(), first_step));
}

Bdf::Outcome Bdf::step(double limit, double* z, double& time) {
  require(CVodeSetStabLimDet(memory_.get(), ++steps_ > kStepsBeforeDetection ? SUNTRUE : SUNFALSE));
  require(CVodeSetStopTime(memory_.get(), limit));
  const double before = time;
  const int flag = CVode(memory_.get(), limit, view(z), &time, CV_ONE_STEP);
  if (flag == CV_TSTOP_RETURN) return Outcome::landed;
  return flag < 0 || time - before <= 4 * kEpsilon * time ? Outcome::failed : Outcome::stepped;
}

void Bdf::interpolate(double time, double* z) {
  require(CVodeGetDky(memory_.get(), time, 0, view(z)));
}

int Bdf::last_order() const {
  int order = 0;
  require(CVodeGetLastOrder(memory_.get(), &order));
  return order;
}

void Bdf::free_memory(void* memory) { CVodeFree(&memory); }

N_Vector Bdf::view(double* values) {
  NV_DATA_S(view_) = values;
  return view_.get();
}

}  // namespace pyident
