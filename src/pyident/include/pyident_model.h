/* A compiled model for pyident.Model.from_c. There is nothing to link to. */
#ifndef PYIDENT_MODEL_H
#define PYIDENT_MODEL_H

#ifdef __cplusplus
extern "C" {
#endif

enum {
  PYIDENT_OK = 0,
  PYIDENT_REJECT = 1, /* or any positive code: the model is not defined at these values */
  PYIDENT_ERROR = -1  /* or any negative code: stop, and raise an error in Python */
};

/* Version 1. This signature never changes: another would get another name.
 *
 * predictors[k * n_rows + row]  predictor k; the rows are distinct, and in rising order
 * values[k]                     the other arguments, in the order in which Python names them
 * outputs[k * n_rows + row]     to be filled; it arrives as NaN
 * user_data                     that of a scipy.LowLevelCallable or a capsule, or NULL
 *
 * The function is called without the GIL. It must keep none of the arrays, and should check the
 * three counts that follow from the names given in Python.
 *
 * To have the compiler check a function, declare it first:  pyident_model_v1 my_model;
 */
typedef int pyident_model_v1(int n_rows, int n_predictors, const double* predictors, int n_values,
                             const double* values, int n_outputs, double* outputs, void* user_data);

#ifdef __cplusplus
}
#endif

#endif
