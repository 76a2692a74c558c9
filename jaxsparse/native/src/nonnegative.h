// Non-negative least squares on a support, as `nonnegative_fit` in `steps/least_squares.py`.
#pragma once

#include "least_squares.h"
#include "problem.h"

namespace jaxsparse {

// Lawson and Hanson's method for one channel, from x = 0. `values` come as those of the free fit.
template <class T>
[[gnu::noinline]] void constrain(const Dictionary<T>& A, Fitter<T>& fitter, const Support& support,
                                 const T* y, T noise_floor, T* values, T* residual) {
  constexpr T kCorrelationError = 2;  // in epsilons of the norm of y
  const Size count = support.size();
  const Row<T> x(count), spare(A.m);
  std::vector<char> is_free(count, true);
  const auto share_to_zero = [&](Size i) {
    return x[i] > values[i] ? x[i] / (x[i] - values[i]) : 0;
  };
  const auto is_blocked = [&](Size i) { return is_free[i] && values[i] <= 0; };
  Sparse<T> free;
  const auto gather = [&](const T* from) {
    free.clear();
    for (Size i = 0; i < count; ++i) {
      if (is_free[i]) free.indices.push_back(support[i]), free.values.push_back(from[i]);
    }
  };
  for (Size step = 0; step < 3 * count + 3; ++step) {
    end_if_interrupted();
    T share = 2;  // of the way to the free fit, at which a coefficient reaches 0
    for (Size i = 0; i < count; ++i) {
      if (is_blocked(i)) share = std::min(share, share_to_zero(i));
    }
    if (share <= 1) {
      for (Size i = 0; i < count; ++i) {
        const bool blocked = is_blocked(i);
        x[i] = blocked && share_to_zero(i) == share ? 0 : x[i] + share * (values[i] - x[i]);
        if (blocked && !(x[i] > 0)) is_free[i] = false, x[i] = 0;
      }
    } else {
      std::copy_n(values, count, x.data());
      T most = kCorrelationError * noise_floor;
      Size freed = count;
      for (Size i = 0; i < count; ++i) {
        if (is_free[i]) continue;
        const T pull = dot(A.atom(support[i], spare.data()), residual, A.m) / A.lengths[support[i]];
        if (pull > most) most = pull, freed = i;
      }
      if (freed == count) return;
      is_free[freed] = true;
    }
    gather(values);
    fitter.fit({y, 0}, 1, free, {residual, 0});
    for (Size i = 0, slot = 0; i < count; ++i) values[i] = is_free[i] ? free.values[slot++] : 0;
  }
  std::copy_n(x.data(), count, values);
  gather(values);
  fitter.residual_of(free, {y, 0}, 1, {residual, 0});
}

// Drops the atoms, or the groups, that are 0 in every channel.
template <class T>
[[gnu::noinline]] void drop_zeros(const Dictionary<T>& A, Sparse<T>& x) {
  const auto label = [&](Size i) {
    return A.groups ? int32_t(A.groups->label_of(x.indices[i])) : x.indices[i];
  };
  Support in_use, slots;
  for (Size i = 0; i < x.size(); ++i) {
    bool used = false;
    for (Size c = 0; c < A.channels; ++c) used |= x.of(c)[i] > 0;
    if (used) in_use.push_back(label(i));
  }
  sort(in_use);
  for (int32_t i = 0; i < x.size(); ++i) {
    if (find_in(in_use, label(i)) >= 0) slots.push_back(i);
  }
  x.take_from(Sparse<T>(x), slots, A.channels);
}

// The best x on its ascending support that the problem allows, and its residual.
template <class S>
[[gnu::noinline]] void feasible_fit(const Dictionary<S>& A, Fitter<S>& fitter,
                                    const Problem<S>& problem, Sparse<S>& x, View<S> residual) {
  fitter.fit(problem.y, A.channels, x, residual);
  if constexpr (!kIsComplex<S>) {
    bool constrained = false;
    for (Size c = 0; A.nonnegative && c < A.channels; ++c) {
      if (are_positive(x.of(c), x.size())) continue;
      constrained = true;
      if (A.channels > 1) fitter.forget();
      constrain(A, fitter, x.indices, problem.y[c], problem.noise_floor(), x.of(c), residual[c]);
      if (A.channels > 1) fitter.forget();
    }
    if (constrained) drop_zeros(A, x);
  }
}

}  // namespace jaxsparse
