// The arrays of a call: several matrices, each with several signals.
#pragma once

#include <string_view>

#include "vectors.h"

namespace jaxsparse {

// An array with the grid's two axes in front. One of length 1 is shared, and has a stride of 0.
template <class T>
struct OnGrid {
  T* data;
  Size per_matrix, per_signal;

  T* at(Size matrix, Size signal) const { return data + matrix * per_matrix + signal * per_signal; }
};

template <class T>
struct Batch {
  std::string_view method;
  Size l;
  bool normalize, keep_best, nonnegative, whiten;
  Size matrices, signals, m, n, slots;

  OnGrid<const T> A, y, x0, atol, rtol, steps, momenta;  // x0 may have no data
  OnGrid<const T> weights, sigma, gap_tol;
  Size weights_stride, num_step_sizes, num_momenta;
  OnGrid<const bool> observed;  // may have no data
  OnGrid<const int32_t> k, max_steps;

  OnGrid<int32_t> indices, num_steps, status;
  OnGrid<T> values, residual_norm;
  OnGrid<bool> mask;

  bool is_convex() const { return method == "lasso" || method == "basis_pursuit"; }

  Size atoms_of(Size matrix, Size signal) const {
    if (is_convex()) return divide_up(std::min(m, n), 4);  // a guess, since it has no k
    return std::clamp<Size>(*k.at(matrix, signal), 0, slots);
  }

  // A guess at the products with A that a solve takes, which decides what is worth preparing.
  double typical_steps(Size atoms) const {
    if (method == "omp" || method == "ols") return atoms;
    if (method == "ost") return 1;
    if (method == "iht" || method == "normalized_iht") return 20;
    return method == "ompr" && l > 0 ? 4 + atoms / (2 * l) : 6;
  }
};

}  // namespace jaxsparse
