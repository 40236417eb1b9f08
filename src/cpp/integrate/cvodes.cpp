#include "integrate/cvodes.hpp"

#include <cvodes/cvodes.h>
#include <nvector/nvector_serial.h>

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string>

#include "integrate/newton_matrix.hpp"
#include "integrate/sundials.hpp"

namespace pyident {
namespace {

void free_memory(void* memory) { CVodeFree(&memory); }

void require(int flag) {
  if (flag < 0) throw std::runtime_error("A call to CVODES gave the flag " + std::to_string(flag));
}

// Weights that give the same norm as the explicit integrator's.
PYIDENT_VECTORISED
void error_weights(const Trajectory& path, const double* z, Index length, double* weights) {
  const Index columns = path.columns;
  const double for_states =
      std::sqrt(static_cast<double>(length) / static_cast<double>(path.states)) / path.rtol;
  const double for_sensitivities = for_states / std::sqrt(static_cast<double>(columns));
  const double* floor = path.floor.data();
  for (Index i = 0; i < path.states; ++i) {
    const double size = path.size[i];
    const Index at = i * columns;
    for (Index c = 0; c + kColumnGroup <= columns; c += kColumnGroup) {
#pragma omp simd
      for (Index l = c; l < c + kColumnGroup; ++l) {
        weights[at + l] = for_sensitivities / (std::abs(z[at + l]) + size * floor[l]);
      }
    }
    weights[at] = for_states / (std::abs(z[at]) + size * floor[0]);
  }
  std::fill(weights + path.states * columns, weights + length, 1.0);
}

}  // namespace

class Cvodes::Solver {
 public:
  explicit Solver(Index length)
      : length_(length),
        context_(make_context()),
        z_(make_vector(length, context_.get())),
        sample_(make_vector(length, context_.get())),
        matrix_(created(SUNMatNewEmpty(context_.get()))),
        linear_solver_(created(SUNLinSolNewEmpty(context_.get()))),
        memory_(created(CVodeCreate(CV_BDF, context_.get()))) {
    // CVODES only decides when to factorise and to solve; its matrix is an empty placeholder.
    linear_solver_->content = this;
    linear_solver_->ops->gettype = [](SUNLinearSolver) { return SUNLINEARSOLVER_DIRECT; };
    linear_solver_->ops->solve = solve;
    matrix_->ops->zero = [](SUNMatrix) { return SUNErrCode{SUN_SUCCESS}; };
    void* memory = memory_.get();
    require(CVodeInit(memory, slope, 0, z_.get()));
    require(CVodeSetUserData(memory, this));
    require(CVodeWFtolerances(memory, weigh));
    require(CVodeSetLinearSolver(memory, linear_solver_.get(), matrix_.get()));
    require(CVodeSetLinSysFn(memory, factorise));
    require(CVodeSetMaxHnilWarns(memory, -1));
    require(CVodeSetMaxErrTestFails(memory, 20));
    require(CVodeSetMaxConvFails(memory, 30));
  }

  void run(Trajectory& path, const Heartbeat& heartbeat) {
    path_ = &path;
    derivative_.resize(path.problem().system->rhs.width());
    while (!path.finished()) run_to_stop(heartbeat);
  }

 private:
  // Time is counted from the last event, so that the first small steps after it are resolved.
  void run_to_stop(const Heartbeat& heartbeat) {
    Trajectory& path = *path_;
    void* memory = memory_.get();
    double* z = NV_DATA_S(z_.get());
    origin_ = path.time;
    const double span = path.stop - origin_;
    N_VConst(0, z_.get());
    std::ranges::copy(path.z, z);
    require(CVodeReInit(memory, 0, z_.get()));
    require(CVodeSetStopTime(memory, span));
    require(CVodeSetInitStep(memory, first_step(span)));
    const Interpolant interpolate = [this](double time, double* out) {
      std::copy_n(sample(time), length_, out);
    };

    elapsed_ = 0;
    for (double from = origin_;;) {
      if (!path.spend_step()) return path.fail(Status::too_many_steps, from, z, path.columns);
      if (path.steps % 64 == 0) heartbeat();
      not_finite_ = false;
      step_start_ = elapsed_;
      const int flag = CVode(memory, span, z_.get(), &elapsed_, CV_ONE_STEP);
      if (flag < 0 || elapsed_ - step_start_ <= 4 * kEpsilon * elapsed_) {
        if (flag != CV_TSTOP_RETURN) {
          if (not_finite_) return path.fail(Status::not_finite, from, bad_point_.data(), 1);
          return path.fail(Status::step_too_small, from, z, path.columns);
        }
      }
      double to = flag == CV_TSTOP_RETURN ? path.stop : std::min(origin_ + elapsed_, path.stop);
      if (path.watches_states() && to > from) {
        path.stop = std::min(path.stop, path.first_crossing(from, to, interpolate));
        to = std::min(to, path.stop);
      }
      while (path.next_sample() < to) path.record(sample(path.next_sample()));
      for (Index i = 0; i < path.states && path.sizes_grow; ++i) {
        path.size[i] = std::max(path.size[i], std::abs(z[i * path.columns]));
      }
      if (to == path.stop) {
        interpolate(to, path.z.data());
        return path.arrive(to);
      }
      from = to;
    }
  }

  // A first-order step whose error is about the tolerance if each state changes on one time
  // scale. CVODES's own choice fails when the span is far longer than that scale.
  [[nodiscard]] double first_step(double span) const {
    const Trajectory& path = *path_;
    double scale = span;
    for (Index i = 0; i < path.states; ++i) {
      const double size = std::abs(path.z[i * path.columns]) + path.size[i];
      scale = std::min(scale, size / std::abs(path.initial_slope()[i * path.columns]));
    }
    return std::max(0.1 * scale * std::sqrt(path.rtol), 1e-100 * span);
  }

  const double* sample(double time) {
    const double since = std::clamp(time - origin_, step_start_, elapsed_);
    require(CVodeGetDky(memory_.get(), since, 0, sample_.get()));
    return NV_DATA_S(sample_.get());
  }

  // A positive result makes CVODES try a shorter step.
  static int slope(double time, N_Vector z, N_Vector out, void* user) {
    auto& self = *static_cast<Solver*>(user);
    Trajectory& path = *self.path_;
    const double now = self.origin_ + time;
    double* rates = NV_DATA_S(out);
    std::fill(rates + self.length_, rates + NV_LENGTH_S(out), 0.0);
    if (path.slope(now, NV_DATA_S(z), rates) || path.slope_at_edge(now, NV_DATA_S(z), rates)) {
      return 0;
    }
    self.not_finite_ = true;
    self.bad_point_.resize(path.states);
    for (Index i = 0; i < path.states; ++i) self.bad_point_[i] = NV_DATA_S(z)[i * path.columns];
    return 1;
  }

  static int weigh(N_Vector z, N_Vector weights, void* user) {
    error_weights(*static_cast<Solver*>(user)->path_, NV_DATA_S(z), NV_LENGTH_S(z),
                  NV_DATA_S(weights));
    return 0;
  }

  // The Jacobian costs no more than a slope, so it is always fresh.
  static int factorise(double time, N_Vector z, N_Vector /*slope*/, SUNMatrix /*matrix*/,
                       sunbooleantype /*may_reuse*/, sunbooleantype* is_fresh, double gamma,
                       void* user, N_Vector /*work1*/, N_Vector /*work2*/, N_Vector /*work3*/) {
    auto& self = *static_cast<Solver*>(user);
    const Trajectory& path = *self.path_;
    const Function& f = path.problem().system->rhs;
    const double now = path.clock(self.origin_ + time);
    f.derivative(&now, NV_DATA_S(z), path.columns, nullptr, path.slots.data(),
                 self.derivative_.data());
    *is_fresh = SUNTRUE;
    return self.newton_.factorise(f, self.derivative_.data(), gamma) ? 0 : 1;
  }

  static int solve(SUNLinearSolver solver, SUNMatrix /*matrix*/, N_Vector x, N_Vector b,
                   double /*tolerance*/) {
    const auto& self = *static_cast<Solver*>(solver->content);
    self.newton_.solve(NV_DATA_S(b), NV_DATA_S(x), self.path_->columns);
    std::fill(NV_DATA_S(x) + self.length_, NV_DATA_S(x) + NV_LENGTH_S(x), 0.0);
    return SUN_SUCCESS;
  }

  Index length_;
  // Destroyed from the last to the first: each uses those above it.
  OwnedContext context_;
  OwnedVector z_;
  OwnedVector sample_;
  Owned<SUNMatrix, SUNMatFreeEmpty> matrix_;
  Owned<SUNLinearSolver, SUNLinSolFreeEmpty> linear_solver_;
  Owned<void*, free_memory> memory_;

  Trajectory* path_ = nullptr;
  double origin_ = 0;
  double step_start_ = 0;
  double elapsed_ = 0;
  NewtonMatrix newton_;
  Buffer derivative_;
  bool not_finite_ = false;
  Vector bad_point_;
};

Cvodes::Cvodes() = default;
Cvodes::~Cvodes() = default;

void Cvodes::run(Trajectory& trajectory, const Heartbeat& heartbeat) {
  trajectory.rewind();
  const Index length = std::ssize(trajectory.z);
  std::unique_ptr<Solver>& solver = by_length_[length];
  if (!solver) solver = std::make_unique<Solver>(length);
  solver->run(trajectory, heartbeat);
}

}  // namespace pyident
