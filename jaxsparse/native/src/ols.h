// Orthogonal least squares, as in `solvers/ols.py`.
#pragma once

#include "growing.h"

namespace jaxsparse {

// Tracks each atom's energy outside the span by subtraction, with a bound on the error.
template <class S>
class Ols final : public Growing<S> {
  using T = Real<S>;
  using Base = Growing<S>;
  using Base::A_, Base::basis_, Base::residuals_, Base::taken;

 public:
  Ols(const Dictionary<S>& A, Size most_atoms)
      : Base(A, most_atoms, 1), energies_(A.n), errors_(A.n), hopes_(A.n) {}

  void start(const Problem<S>& problem) override {
    Base::start(problem);
    for (Size j = 0; j < A_.n; ++j) {
      const T whole = squared(A_.lengths[j]);
      const T outside = A_.kept ? squared(A_.norms[j] * A_.scale[j]) : whole;
      energies_[j] = A_.scale[j] > 0 ? outside : kInside;
      errors_[j] = kRounding * (whole + std::sqrt(whole * kLarger(whole - outside, T(0))));
    }
  }

  Size ask(View<S> vectors) override {
    if (!this->running()) return 0;
    // Rounding that lies inside the span would make its nearest atoms look best.
    basis_.remove_span(residuals_[0], taken(), residuals_[0]);
    std::copy_n(residuals_[0], A_.m, vectors[0]);
    if (taken() == 0) return 1;
    std::copy_n(basis_.vectors[taken() - 1], A_.m, vectors[1]);
    return 2;
  }

  void advance(View<S> correlations) override {
    const S *z = correlations[0], *projections = correlations[1];
    for (Size j = 0, end = taken() > 0 ? A_.n : 0; j < end; ++j) {
      energies_[j] -= squared(projections[j]);
      errors_[j] += kRounding * A_.lengths[j] * modulus(projections[j]);
    }
    clear_on(correlations, 1, this->outcome_.x.indices);
    for (Size j = 0; j < A_.n; ++j) hopes_[j] = best_case(j, z[j]);
    int32_t best = strongest(hopes_.data(), A_.n);
    while (hopes_[best] > 0 && errors_[best] > std::sqrt(kEpsilon<T>) * energies_[best]) {
      measure(best);
      hopes_[best] = best_case(best, z[best]);
      best = strongest(hopes_.data(), A_.n);
    }
    this->take(best, residuals_);
  }

 private:
  static constexpr T kRounding = 4 * kEpsilon<T>;  // of a correlation between unit vectors
  static constexpr T kInside = std::numeric_limits<T>::infinity();

  T cutoff(Size j) const { return squared(kRankCutoff * kEpsilon<T> * A_.lengths[j]); }

  T best_case(Size j, S correlation) const {
    return modulus(correlation) / std::sqrt(kLarger(energies_[j] - errors_[j], cutoff(j)));
  }

  void measure(int32_t j) {
    end_if_interrupted();
    S* rest = this->spare_.data();
    basis_.remove_span(A_.atom(j, rest), taken(), rest);
    basis_.remove_span(rest, taken(), rest);
    const T fresh = energy(rest, A_.m);
    energies_[j] = fresh <= cutoff(j) ? kInside : fresh;
    errors_[j] = 0;
  }

  Row<T> energies_, errors_, hopes_;
};

}  // namespace jaxsparse
