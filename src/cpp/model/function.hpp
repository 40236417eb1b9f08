// A compiled vector function of time, states, covariates and slots, with its sparse derivative.
//
// States travel together with their sensitivities as z[state][column], where column 0 is the
// value and the others are derivatives by parameters. In lanes it is z[state][column][lane].
#pragma once

#include <cstdint>

#include "numerics/lanes.hpp"

namespace pyident {

// State i is read at states[i * stride]. `slots` holds everything that is constant between two
// events: parameters, constants, conditions, input segments and the sides of the switches.
using Kernel = void (*)(const double* time, const double* states, std::int64_t stride,
                        const double* covariates, const double* slots, double* out);

// Scalar code pads the columns to a multiple of this, and vectorises along them.
inline constexpr Index kColumnGroup = 4;

// The generated code caps an infinite derivative here, so that a zero sensitivity cancels it.
inline constexpr double kSteepest = 1e100;

struct Function {
  Kernel value = nullptr;
  // Writes the values, the nonzeros by state, the nonzeros by parameter, and, where `by_time` is
  // set, each value's derivative by time.
  Kernel derivative = nullptr;
  Index size = 0;
  std::vector<int> row_start;  // compressed rows of the derivative by state
  std::vector<int> state;
  std::vector<int> parameter_row;
  std::vector<int> parameter;
  bool by_time = false;

  [[nodiscard]] Index parameters_at() const { return size + std::ssize(state); }
  [[nodiscard]] Index time_at() const { return parameters_at() + std::ssize(parameter); }
  [[nodiscard]] Index width() const { return time_at() + (by_time ? size : 0); }
};

// The chain rule: out[row][column] from the result `d` of f.derivative. column_of[parameter] is 0
// for a parameter without a column. `columns` is a multiple of kColumnGroup.
void chain(const Function& f, const double* d, const double* z, Index columns, const int* column_of,
           double* out);

// The same in lanes. `out` may have more columns than z, for parameters that no state depends on.
void chain_lanes(const Function& f, const double* d, const double* z, Index columns,
                 const int* column_of, double* out, Index out_columns);

}  // namespace pyident
