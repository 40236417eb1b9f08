#include "integrate/sundials.hpp"

#include <nvector/nvector_serial.h>

#include <cmath>

#ifdef SUNDIALS_ENABLE_PYTHON
// The static libraries of the sundials4py wheel call these clean-up hooks of its Python layer,
// which is not linked here.
// NOLINTBEGIN(readability-identifier-naming)
extern "C" {
void SUNContextFunctionTable_Destroy(void* /*table*/) {}
void SUNDomEigEstimatorFunctionTable_Destroy(void* /*table*/) {}
void SUNLinearSolverFunctionTable_Destroy(void* /*table*/) {}
void SUNLoggerFunctionTable_Destroy(void* /*table*/) {}
void SUNNonlinearSolverFunctionTable_Destroy(void* /*table*/) {}
void SUNStepperFunctionTable_Destroy(void* /*table*/) {}
void cvode_user_supplied_fn_table_destroy(void* /*table*/) {}
}
// NOLINTEND(readability-identifier-naming)
#endif

namespace pyident {
namespace {

// An output vector may be one of the inputs, but vectors never overlap in part.
template <class Element>
PYIDENT_INLINE void fill(N_Vector target, Element element) {
  double* out = NV_DATA_S(target);
  const Index length = NV_LENGTH_S(target);
  for (Index i = 0; i < length; i += kLanes) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) out[i + l] = element(i + l);
  }
}

PYIDENT_VECTORISED void linear_sum(double a, N_Vector x, double b, N_Vector y, N_Vector z) {
  fill(z, [a, b, u = NV_DATA_S(x), v = NV_DATA_S(y)](Index i) { return a * u[i] + b * v[i]; });
}

PYIDENT_VECTORISED void scale(double a, N_Vector x, N_Vector z) {
  fill(z, [a, u = NV_DATA_S(x)](Index i) { return a * u[i]; });
}

PYIDENT_VECTORISED void constant(double a, N_Vector z) {
  fill(z, [a](Index /*i*/) { return a; });
}

PYIDENT_VECTORISED double weighted_norm(N_Vector x, N_Vector w) {
  const double* values = NV_DATA_S(x);
  const double* weights = NV_DATA_S(w);
  const Index length = NV_LENGTH_S(x);
  alignas(64) double sums[kLanes] = {};
  for (Index i = 0; i < length; i += kLanes) {
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) {
      const double term = values[i + l] * weights[i + l];
      sums[l] += term * term;
    }
  }
  return std::sqrt(lane_sum(sums) / static_cast<double>(length));
}

}  // namespace

OwnedContext make_context() {
  SUNContext raw = nullptr;
  SUNContext_Create(SUN_COMM_NULL, &raw);
  OwnedContext context(created(raw));
  SUNContext_ClearErrHandlers(raw);
  SUNLogger logger = nullptr;
  SUNContext_GetLogger(raw, &logger);
  SUNLogger_SetErrorFilename(logger, "");
  SUNLogger_SetWarningFilename(logger, "");
  return context;
}

OwnedVector make_view(Index length, SUNContext context) {
  OwnedVector vector(created(N_VNewEmpty_Serial(length, context)));
  vector->ops->nvlinearsum = linear_sum;
  vector->ops->nvscale = scale;
  vector->ops->nvconst = constant;
  vector->ops->nvwrmsnorm = weighted_norm;
  return vector;
}

}  // namespace pyident
