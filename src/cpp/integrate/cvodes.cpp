// The general method: CVODES's BDF with the analytic Jacobian.
//
// States and forward sensitivities form one vector, corrected simultaneously with one shared
// Newton matrix. That is the algorithm of CVODES's CV_SIMULTANEOUS option, without a separate
// vector and a separate solve for each parameter, which cost more than a small model does.
#include <cvodes/cvodes.h>
#include <nvector/nvector_serial.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <stdexcept>
#include <string>

#include "integrate/newton_matrix.hpp"
#include "integrate/stepper.hpp"
#include "integrate/sundials.hpp"

namespace pyident {
namespace {

// Orders 3 to 5 are unstable for a lightly damped oscillation that is faster than the step, which
// then stays short for ever. CVODES can detect that, but doing so from the first step made some
// gradients in the benchmark about 10% slower. Few sound stretches between events are this long.
constexpr Index kStepsBeforeDetection = 5000;

void free_memory(void* memory) { CVodeFree(&memory); }

void require(int flag) {
  if (flag < 0) throw std::runtime_error("A call to CVODES gave the flag " + std::to_string(flag));
}

// Weights that give the same norm as the explicit method's.
PYIDENT_VECTORISED
void error_weights(const Stepper& s, const double* z, double* weights) {
  const Index columns = s.columns;
  const double for_states =
      std::sqrt(static_cast<double>(s.length) / static_cast<double>(s.states)) / s.rtol[0];
  const double for_sensitivities = for_states / std::sqrt(static_cast<double>(columns));
  const double* atol_factor = s.atol_factor.data();
  for (Index i = 0; i < s.states; ++i) {
    const double scale = s.scale[i];
    const Index at = i * columns;
    for (Index c = 0; c + kColumnGroup <= columns; c += kColumnGroup) {
#pragma omp simd
      for (Index l = c; l < c + kColumnGroup; ++l) {
        weights[at + l] = for_sensitivities / (std::abs(z[at + l]) + scale * atol_factor[l]);
      }
    }
    weights[at] = for_states / (std::abs(z[at]) + scale * atol_factor[0]);
  }
  std::fill(weights + s.states * columns, weights + s.length, 1.0);
}

// The objects of CVODES for one length of z. Each uses those above it, and is destroyed first.
struct Workspace {
  explicit Workspace(Index length) : view(make_view(length, context.get())) {}
  OwnedContext context = make_context();
  OwnedVector view;
  Owned<SUNMatrix, SUNMatFreeEmpty> matrix{created(SUNMatNewEmpty(context.get()))};
  Owned<SUNLinearSolver, SUNLinSolFreeEmpty> solver{created(SUNLinSolNewEmpty(context.get()))};
  Owned<void*, free_memory> memory{created(CVodeCreate(CV_BDF, context.get()))};
};

class Cvodes final : public Stepper {
 public:
  void allocate() override {
    used_ = states * columns;
    std::fill(z.begin() + used_, z.end(), 0.0);
    const auto [found, is_new] = by_length_.try_emplace(length, length);
    work_ = &found->second;
    if (!is_new) return;
    // CVODES only decides when to factorise and to solve; its matrix is an empty placeholder.
    work_->solver->content = this;
    work_->solver->ops->gettype = [](SUNLinearSolver) { return SUNLINEARSOLVER_DIRECT; };
    work_->solver->ops->solve = solve;
    work_->matrix->ops->zero = [](SUNMatrix) { return SUNErrCode{SUN_SUCCESS}; };
    require(CVodeInit(memory(), rhs, 0, view(z)));
    require(CVodeSetUserData(memory(), this));
    require(CVodeWFtolerances(memory(), weigh));
    require(CVodeSetLinearSolver(memory(), work_->solver.get(), work_->matrix.get()));
    require(CVodeSetLinSysFn(memory(), factorise));
    require(CVodeSetMaxHnilWarns(memory(), -1));
    require(CVodeSetMaxErrTestFails(memory(), 20));
    require(CVodeSetMaxConvFails(memory(), 30));
  }

  // Time is counted from the last event, so that the first small steps after it are resolved.
  void restart(Index /*l*/) override {
    origin_ = start[0];
    elapsed_ = 0;
    steps_ = 0;
    require(CVodeReInit(memory(), 0, view(z)));
    require(CVodeSetInitStep(memory(), first_step()));
  }

  void attempt() override {
    bad_point_.clear();
    step_start_ = elapsed_;
    require(CVodeSetStabLimDet(memory(), ++steps_ > kStepsBeforeDetection ? SUNTRUE : SUNFALSE));
    const double span = std::max(limit[0] - origin_, elapsed_);
    require(CVodeSetStopTime(memory(), span));
    flag_ = CVode(memory(), span, view(next), &elapsed_, CV_ONE_STEP);
  }

  bool accept(Index /*l*/) override {
    Trajectory& path = *trajectory[0];
    const bool lands = flag_ == CV_TSTOP_RETURN;
    if (!lands && (flag_ < 0 || elapsed_ - step_start_ <= 4 * kEpsilon * elapsed_)) {
      !bad_point_.empty() ? path.fail(Status::not_finite, start[0], bad_point_.data(), 1)
                          : path.fail(Status::step_too_small, start[0], next.data(), columns);
      return false;
    }
    end[0] = lands ? limit[0] : std::min(origin_ + elapsed_, limit[0]);
    return true;
  }

  void interpolate(const PerLane& times) override { dense_output(times[0], sample); }

 private:
  [[nodiscard]] void* memory() const { return work_->memory.get(); }
  N_Vector view(Buffer& values) {
    NV_DATA_S(work_->view) = values.data();
    return work_->view.get();
  }

  // A first-order step whose error is about the tolerance if each state changes on one time
  // scale. CVODES's own choice fails when the span is far longer than that scale.
  [[nodiscard]] double first_step() const {
    const double span = limit[0] - origin_;
    double shortest = span;
    for (Index i = 0; i < states; ++i) {
      const double size = std::abs(z[i * columns]) + scale[i];
      shortest = std::min(shortest, size / std::abs(stages[i * columns]));
    }
    return std::max(0.1 * shortest * std::sqrt(rtol[0]), 1e-100 * span);
  }

  void dense_output(double time, Buffer& out) {
    const double since = std::clamp(time - origin_, step_start_, elapsed_);
    require(CVodeGetDky(memory(), since, 0, view(out)));
  }

  // A positive result makes CVODES try a shorter step.
  static int rhs(double time, N_Vector z, N_Vector out, void* user) {
    auto& self = *static_cast<Cvodes*>(user);
    Trajectory& path = *self.trajectory[0];
    const double now = self.origin_ + time;
    double* rates = NV_DATA_S(out);
    std::fill(rates + self.used_, rates + NV_LENGTH_S(out), 0.0);
    if (path.rhs(now, NV_DATA_S(z), rates) || path.rhs_at_edge(now, NV_DATA_S(z), rates)) {
      return 0;
    }
    self.bad_point_.resize(path.states);
    for (Index i = 0; i < path.states; ++i) self.bad_point_[i] = NV_DATA_S(z)[i * path.columns];
    return 1;
  }

  static int weigh(N_Vector z, N_Vector weights, void* user) {
    error_weights(*static_cast<Cvodes*>(user), NV_DATA_S(z), NV_DATA_S(weights));
    return 0;
  }

  // The Jacobian costs no more than dz/dt, so it is always fresh.
  static int factorise(double time, N_Vector z, N_Vector /*rhs*/, SUNMatrix /*matrix*/,
                       sunbooleantype /*may_reuse*/, sunbooleantype* is_fresh, double gamma,
                       void* user, N_Vector /*work1*/, N_Vector /*work2*/, N_Vector /*work3*/) {
    auto& self = *static_cast<Cvodes*>(user);
    const Trajectory& path = *self.trajectory[0];
    const Function& f = path.problem().system->rhs;
    const double now = path.clock(self.origin_ + time);
    self.derivative_.resize(f.width());
    f.derivative(&now, NV_DATA_S(z), path.columns, nullptr, path.slots.data(),
                 self.derivative_.data());
    *is_fresh = SUNTRUE;
    self.units_.resize(self.states);
    for (Index i = 0; i < self.states; ++i) {
      self.units_[i] =
          std::abs(NV_DATA_S(z)[i * self.columns]) + self.scale[i] * self.atol_factor[0];
    }
    return self.newton_.factorise(f, self.derivative_.data(), gamma, self.units_.data()) ? 0 : 1;
  }

  static int solve(SUNLinearSolver solver, SUNMatrix /*matrix*/, N_Vector x, N_Vector b,
                   double /*tolerance*/) {
    const auto& self = *static_cast<Cvodes*>(solver->content);
    self.newton_.solve(NV_DATA_S(b), NV_DATA_S(x), self.columns);
    std::fill(NV_DATA_S(x) + self.used_, NV_DATA_S(x) + NV_LENGTH_S(x), 0.0);
    return SUN_SUCCESS;
  }

  std::map<Index, Workspace> by_length_;
  Workspace* work_ = nullptr;
  Index used_ = 0;  // the length of z without its padding
  double origin_ = 0;
  double step_start_ = 0;
  double elapsed_ = 0;
  Index steps_ = 0;  // since the last event
  int flag_ = 0;
  NewtonMatrix newton_;
  Buffer derivative_;
  Vector units_;
  Vector bad_point_;  // the states at which dz/dt was last not finite in this step
};

}  // namespace

std::unique_ptr<Stepper> make_cvodes() { return std::make_unique<Cvodes>(); }

}  // namespace pyident
