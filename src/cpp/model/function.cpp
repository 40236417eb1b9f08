#include "model/function.hpp"

namespace pyident {

PYIDENT_VECTORISED
void chain(const Function& f, const double* d, const double* z, Index columns, const int* column_of,
           double* out) {
  const double* by_state = d + f.size;
  for (Index row = 0; row < f.size; ++row) {
    double* target = out + row * columns;
    for (Index c = 0; c < columns; c += kColumnGroup) {
      double sum[kColumnGroup] = {};
      for (Index e = f.row_start[row]; e < f.row_start[row + 1]; ++e) {
        const double* source = z + f.state[e] * columns + c;
#pragma omp simd
        for (Index l = 0; l < kColumnGroup; ++l) sum[l] += by_state[e] * source[l];
      }
#pragma omp simd
      for (Index l = 0; l < kColumnGroup; ++l) target[c + l] = sum[l];
    }
  }
  // Parameters without a column land in column 0, which is written last.
  const double* by_parameter = d + f.parameters_at();
  for (Index e = 0; e < std::ssize(f.parameter); ++e) {
    const Index column = column_of[f.parameter[e]];
    out[f.parameter_row[e] * columns + (column < columns ? column : 0)] += by_parameter[e];
  }
  for (Index row = 0; row < f.size; ++row) out[row * columns] = d[row];
}

PYIDENT_VECTORISED
void chain_lanes(const Function& f, const double* d, const double* z, Index columns,
                 const int* column_of, double* out, Index out_columns) {
  const double* by_state = d + f.size * kLanes;
  for (Index row = 0; row < f.size; ++row) {
    double* target = out + row * out_columns * kLanes;
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) target[l] = d[row * kLanes + l];
    for (Index c = 1; c < out_columns; ++c) {
      alignas(64) double sum[kLanes] = {};
      const Index end = c < columns ? f.row_start[row + 1] : 0;
      for (Index e = f.row_start[row]; e < end; ++e) {
        const double* source = z + (f.state[e] * columns + c) * kLanes;
#pragma omp simd
        for (Index l = 0; l < kLanes; ++l) sum[l] += by_state[e * kLanes + l] * source[l];
      }
#pragma omp simd
      for (Index l = 0; l < kLanes; ++l) target[c * kLanes + l] = sum[l];
    }
  }
  const double* by_parameter = d + f.parameters_at() * kLanes;
  for (Index e = 0; e < std::ssize(f.parameter); ++e) {
    const Index column = column_of[f.parameter[e]];
    if (column == 0 || column >= out_columns) continue;
    double* target = out + (f.parameter_row[e] * out_columns + column) * kLanes;
#pragma omp simd
    for (Index l = 0; l < kLanes; ++l) target[l] += by_parameter[e * kLanes + l];
  }
}

}  // namespace pyident
