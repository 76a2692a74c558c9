// The arrays of a call: several matrices, each with several signals.
#pragma once

#include <string_view>

#include "scalars.h"

namespace jaxsparse {

// An array with the grid's two axes in front. One of length 1 is shared, and has a stride of 0.
template <class S>
struct OnGrid {
  S* data;
  Size per_matrix, per_signal;
  Size width;  // the entries for one problem; 0 for an option that was not given

  S* at(Size matrix, Size signal) const { return data + matrix * per_matrix + signal * per_signal; }
  explicit operator bool() const { return width > 0; }
};

struct Shape {
  Size matrices, signals, channels, m, n, slots;
};

// What a call fixes when it is compiled.
struct Settings {
  std::string_view method;
  Size max_k, group_count, history_rows;
  Size l, max_support;  // 0 for the default
  bool normalize, renormalize, keep_best, nonnegative, whiten;

  bool is_convex() const { return method == "lasso" || method == "basis_pursuit"; }

  // A guess at the products with A that a solve takes, which decides what is worth preparing.
  double typical_steps(Size atoms) const {
    if (method == "omp" || method == "ols") return atoms;
    if (method == "mp") return 8 * atoms;
    if (method == "ost") return 1;
    if (method == "iht" || method == "normalized_iht") return 20;
    return method == "ompr" && l > 0 ? 4 + atoms / (2 * l) : 6;
  }
};

// Where x and its residual norm are written, for each channel once or for each of its steps.
template <class S>
struct Slots {
  OnGrid<int32_t> indices;
  OnGrid<S> values;
  OnGrid<bool> mask;
  OnGrid<Real<S>> residual_norm;
};

// Where a problem has channels, they come one after another.
template <class S>
struct Batch : Shape, Settings {
  using T = Real<S>;

  OnGrid<const S> A, y, x0;
  OnGrid<const int32_t> keep, labels, k, max_steps;
  OnGrid<const bool> observed;
  OnGrid<const T> atol, rtol, steps, momenta, weights, sigma, gap_tol;

  Slots<S> answer, history;
  OnGrid<int32_t> num_steps, status;

  Size k_of(Size matrix, Size signal) const {
    if (is_convex()) return divide_up(std::min(m, n), 4);  // a guess, since it has no k
    return std::clamp<Size>(*k.at(matrix, signal), 0, max_k);
  }

  bool has_own_patterns() const { return observed && observed.per_signal > 0; }
};

}  // namespace jaxsparse
