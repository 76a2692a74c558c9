// Orthogonal least squares, as in `solvers/ols.py`.
#pragma once

#include "growing.h"

namespace jaxsparse {

// Tracks each atom's energy outside the span by subtraction, with a bound on the error.
template <class T>
class Ols : public Growing<T> {
  using Base = Growing<T>;
  using Base::A_, Base::residuals_, Base::taken;

 public:
  Ols(const Dictionary<T>& A, Size most_atoms)
      : Base(A, most_atoms, 1), energies_(A.n), errors_(A.n), hopes_(A.n) {}

  void start(const Problem<T>& problem) override {
    Base::start(problem);
    for (Size j = 0; j < A_.n; ++j) {
      const T whole = A_.lengths[j] * A_.lengths[j];
      energies_[j] = A_.scale[j] > 0 ? whole : kInside;
      errors_[j] = kRounding * whole;
    }
  }

  Size ask(View<T> vectors) override {
    if (!this->running()) return 0;
    // Rounding that lies inside the span would make its nearest atoms look best.
    this->split(residuals_[0], this->again_.data(), residuals_[0]);
    std::copy_n(residuals_[0], A_.m, vectors[0]);
    if (taken() == 0) return 1;
    std::copy_n(this->basis_[taken() - 1], A_.m, vectors[1]);
    return 2;
  }

  void advance(View<T> correlations) override {
    T* z = correlations[0];
    if (taken() > 0) {
      const T* shadows = correlations[1];
      for (Size j = 0; j < A_.n; ++j) {
        energies_[j] -= shadows[j] * shadows[j];
        errors_[j] += kRounding * A_.lengths[j] * std::abs(shadows[j]);
      }
    }
    clear_on(z, this->outcome_.x.indices);
    for (Size j = 0; j < A_.n; ++j) hopes_[j] = best_case(j, z[j]);
    int32_t best = strongest(hopes_.data(), A_.n);
    while (hopes_[best] > 0 && errors_[best] > std::sqrt(kEpsilon<T>) * energies_[best]) {
      measure(best);
      hopes_[best] = best_case(best, z[best]);
      best = strongest(hopes_.data(), A_.n);
    }
    this->take(best, residuals_[0]);
  }

 private:
  static constexpr T kRounding = 4 * kEpsilon<T>;  // of a correlation between unit vectors
  static constexpr T kInside = std::numeric_limits<T>::infinity();

  T cutoff(Size j) const {
    const T length = kRankCutoff * kEpsilon<T> * A_.lengths[j];
    return length * length;
  }

  T best_case(Size j, T correlation) const {
    return std::abs(correlation) / std::sqrt(kLarger(energies_[j] - errors_[j], cutoff(j)));
  }

  void measure(int32_t j) {
    end_if_interrupted();
    T* rest = this->spare_.data();
    this->split(A_.atom(j, rest), this->again_.data(), rest);
    this->split(rest, this->again_.data(), rest);
    const T fresh = energy(rest, A_.m);
    energies_[j] = fresh <= cutoff(j) ? kInside : fresh;
    errors_[j] = 0;
  }

  Row<T> energies_, errors_, hopes_;
};

}  // namespace jaxsparse
