# A compiled model for pyident.Model.from_c. The arguments are described in pyident_model.h.

cdef extern from "pyident_model.h":
    enum:
        PYIDENT_OK
        PYIDENT_REJECT
        PYIDENT_ERROR

    ctypedef int pyident_model_v1(
        int n_rows, int n_predictors, const double* predictors, int n_values,
        const double* values, int n_outputs, double* outputs, void* user_data
    ) except -1 nogil
