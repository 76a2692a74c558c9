// From an outcome to the x that is returned, with its residual and status. This mirrors
// `engine/audit.py`. Fits need no check here, since none of them is iterative.
#pragma once

#include "problem.h"

namespace jaxsparse {

template <class S>
class Solution {
  using T = Real<S>;

 public:
  Sparse<S> x;                    // in the caller's scale, after any kept atoms
  std::vector<T> residual_norms;  // of the channels, in that scale
  Status status = kRunning;
  int32_t num_steps = 0;

  [[gnu::noinline]] void audit(const Dictionary<S>& seen, const Problem<S>& problem,
                               const Outcome<S>& outcome) {
    constexpr T kOrdinaryError = 2;    // in epsilons of the norm of y
    constexpr T kMostError = T(0.01);  // as a share of the residual
    const Dictionary<S>& A = seen.kept ? seen.kept->whole : seen;
    num_steps = outcome.num_steps;
    if (!problem.finite || !problem.valid) {
      x.clear();
      residual_norms.assign(A.channels, std::numeric_limits<T>::quiet_NaN());
      status = !problem.valid_k ? kInvalidK : !problem.finite ? kNonfinite : kInvalidInput;
      return;
    }
    unscale(seen, problem, outcome.x);
    const T error = rounding_error(A, problem);
    const T excess = kLarger(error - kOrdinaryError * problem.noise_floor(), T(0));
    // The outcome's residual is a true one. Only unusual rounding lets the change of scale move it.
    T size = outcome.residual_norm;
    residual_norms.assign(A.channels, size * problem.y_scale);
    if (excess > 0 || A.channels > 1 || problem.keeps_history) size = measure_residuals(A, problem);

    status = size + excess <= problem.tolerance ? kConverged : outcome.verdict;
    const bool accurate =
        error <= std::max(kMostError * size, std::sqrt(kEpsilon<T>) * problem.y_norm);
    const bool overflows = !std::isfinite(peak_of(residual_norms.data(), A.channels)) ||
                           !std::isfinite(peak_of(x.values.data(), x.values.size()));
    if (is_ok(status) && !accurate) status = kInaccurate;
    if (overflows && status != kDiverged) status = kNonfinite;
    if (!problem.valid_k) status = kInvalidK;
  }

 private:
  void unscale(const Dictionary<S>& A, const Problem<S>& problem, const Sparse<S>& found) {
    const Size kept = A.kept ? A.kept->count() : 0;
    x.indices = found.indices;
    if (A.kept) x.indices.insert(x.indices.begin(), A.kept->indices.begin(), A.kept->indices.end());
    x.make_room(A.channels);
    for (Size c = 0; c < A.channels; ++c) {
      S* values = x.of(c);
      if (A.kept) A.kept->fit(problem.y_kept[c], found, c, values);
      std::copy_n(found.of(c), found.size(), values + kept);
      for (Size i = 0; i < x.size(); ++i) {
        values[i] *= problem.unit(i < kept ? A.kept->whole : A, x.indices[i]);
      }
    }
  }

  // The coefficient on an atom that a value of x stands for.
  S returned(const Dictionary<S>& A, const Problem<S>& problem, Size channel, Size i) const {
    const S value = x.of(channel)[i];
    return value == S(0) ? value : value / problem.unit(A, x.indices[i]);
  }

  // About how far rounding, and numbers flushed to zero, may have moved the residual.
  T rounding_error(const Dictionary<S>& A, const Problem<S>& problem) const {
    const T flushed = std::sqrt(T(A.m)) * kTiny<T>;
    T total = 0;
    for (Size c = 0; c < A.channels && problem.y_norm > 0; ++c) {
      T squares = 0;
      for (Size i = 0; i < x.size(); ++i) {
        const T length = A.lengths[x.indices[i]], scale = A.scale[x.indices[i]];
        if (!(scale > 0)) continue;
        const T size = modulus(returned(A, problem, c, i));
        squares += squared(size * (kEpsilon<T> * length + flushed * scale) +
                           length * (kTiny<T> / (scale * std::min<T>(problem.y_scale, 1))));
      }
      total += squared(std::sqrt(squares) + flushed / problem.y_scale);
    }
    return std::sqrt(total);
  }

  // Gives the norm of them all, in the problem's scale.
  [[gnu::noinline]] T measure_residuals(const Dictionary<S>& A, const Problem<S>& problem) {
    const Rows<S> residuals(A.channels + 1, A.m);
    copy_rows(problem.y_whole ? problem.y_whole : problem.y, A.channels, A.m, residuals);
    for (Size i = 0; i < x.size(); ++i) {
      const S* atom = A.atom(x.indices[i], residuals[A.channels]);
      for (Size c = 0; c < A.channels; ++c) {
        subtract(residuals[c], returned(A, problem, c, i), atom, A.m, residuals[c]);
      }
    }
    for (Size c = 0; c < A.channels; ++c) {
      residual_norms[c] = norm(residuals[c], A.m) * problem.y_scale;
    }
    return norm(residuals, A.channels, A.m);
  }
};

}  // namespace jaxsparse
