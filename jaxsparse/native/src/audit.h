// The residual and the status of the x that is returned. This mirrors `engine/audit.py`.
// Fits need no check here, since none of them is iterative.
#pragma once

#include <utility>

#include "problem.h"

namespace jaxsparse {

// About how far rounding, and numbers flushed to zero, may have moved the residual.
template <class T>
T doubt_of(const Dictionary<T>& A, const Problem<T>& problem, const Sparse<T>& x) {
  const T flushed = std::sqrt(T(A.m)) * kTiny<T>;
  T squares = 0;
  for (Size i = 0; i < x.size(); ++i) {
    const Size j = x.indices[i];
    const T in_atom = std::abs(x.values[i]) * (kEpsilon<T> * A.lengths[j] + flushed * A.scale[j]);
    const T both =
        in_atom + A.lengths[j] * (kTiny<T> / (A.scale[j] * std::min<T>(problem.y_scale, 1)));
    squares += both * both;
  }
  return problem.y_norm > 0 ? std::sqrt(squares) + flushed / problem.y_scale : 0;
}

template <class T>
T residual_of_returned(const Dictionary<T>& A, const Problem<T>& problem, const Support& support,
                       const T* values) {
  const Row<T> residual(A.m), spare(A.m);
  std::copy_n(problem.y.data(), A.m, residual.data());
  for (size_t i = 0; i < support.size(); ++i) {
    const T weight = values[i] == 0 ? 0 : values[i] / problem.unit(A, support[i]);
    subtract(residual.data(), weight, A.atom(support[i], spare.data()), A.m, residual.data());
  }
  return norm(residual.data(), A.m);
}

// `values` are those of the outcome, in the caller's scale.
template <class T>
std::pair<T, Status> audit(const Dictionary<T>& A, const Problem<T>& problem,
                           const Outcome<T>& outcome, const T* values) {
  constexpr T kOrdinaryDoubt = 2;    // in epsilons of the norm of y
  constexpr T kMostDoubt = T(0.01);  // as a share of the residual
  const T doubt = doubt_of(A, problem, outcome.x);
  const T excess = kLarger(doubt - kOrdinaryDoubt * problem.noise_floor(), T(0));
  // The outcome's residual is a true one. Only beyond ordinary doubt can the change of scale move
  // it.
  const T size = excess > 0 ? residual_of_returned(A, problem, outcome.x.indices, values)
                            : outcome.residual_norm;

  Status status = size + excess <= problem.tolerance ? kConverged : outcome.verdict;
  const bool accurate =
      doubt <= std::max(kMostDoubt * size, std::sqrt(kEpsilon<T>) * problem.y_norm);
  const bool overflows =
      !std::isfinite(size * problem.y_scale) ||
      !std::all_of(values, values + outcome.x.size(), [](T value) { return std::isfinite(value); });
  if (is_ok(status) && !accurate) status = kInaccurate;
  if (overflows && status != kDiverged) status = kNonfinite;
  if (!problem.valid) status = kInvalidInput;
  if (!problem.finite) status = kNonfinite;
  return {size, problem.valid_k ? status : kInvalidK};
}

}  // namespace jaxsparse
