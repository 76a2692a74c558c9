// What the methods that add one atom to a basis in each step share.
#pragma once

#include "basis.h"
#include "least_squares.h"
#include "problem.h"

namespace jaxsparse {

// With `nonnegative`, it ends as stationary before a step whose fit would not be positive.
template <class S>
class Growing : public Pursuit<S> {
 protected:
  using T = Real<S>;

 public:
  // It has room for so many residuals, each with a row for every channel.
  [[gnu::noinline]] Growing(const Dictionary<S>& A, Size most_atoms, Size residuals)
      : A_(A),
        selector_(A),
        residuals_(residuals * A.channels, A.m),
        basis_(most_atoms, A.m),
        gains_(A.channels, most_atoms),
        x_(most_atoms),
        spare_(A.m),
        atoms_(most_atoms) {}

  [[gnu::noinline]] ~Growing() override = default;

  void start(const Problem<S>& problem) override {
    problem_ = &problem;
    outcome_.x.clear();
    outcome_.history.clear();
    outcome_.residual_norm = norm(problem.y, A_.channels, A_.m);
    outcome_.verdict = problem.k == 0 ? kSparsityReached : kRunning;
    basis_.factor.size = 0;
    fitted_ = false;
    copy_rows(problem.y, A_.channels, A_.m, residuals_);
  }

  void run_on_gram(View<const S>) override {}

  [[gnu::noinline]] const Outcome<S>& outcome() override {
    if (!fitted_) {
      // A running residual can meet a tolerance that the true one misses by rounding.
      if (outcome_.verdict == kRunning && !unmet()) outcome_.verdict = kStationary;
      first_fit();
      for (Size c = 0; c < A_.channels; ++c) {
        subtract_rows(problem_->y[c], outcome_.x.of(c), atoms_.data(), taken(), A_.m,
                      residuals_[c]);
      }
      record_fit();
    }
    return outcome_;
  }

 protected:
  Size taken() const { return outcome_.x.size(); }
  bool unmet() const { return outcome_.residual_norm > problem_->goal; }
  bool running() const {
    return !fitted_ && outcome_.verdict == kRunning && unmet() && taken() < problem_->max_steps;
  }
  View<S> residual(Size i) const { return residuals_.from(i * A_.channels); }

  // Adds an atom to the basis, if that surely lowers the residual from `before` to `after`.
  [[gnu::noinline]] bool extend(const S* atom, int32_t index, View<S> before, View<S> after) {
    const Size t = basis_.factor.size;
    if (!basis_.extend(atom, A_.lengths[index])) return false;
    T fall = 0;
    for (Size c = 0; c < A_.channels; ++c) {
      if (basis_.cancelled) basis_.remove_span(before[c], t, after[c]);
      const S* r = (basis_.cancelled ? after : before)[c];
      gains_[c][t] = dot(basis_.vectors[t], r, A_.m);
      subtract(r, gains_[c][t], basis_.vectors[t], A_.m, after[c]);
      fall += squared(gains_[c][t]);
    }
    if (std::sqrt(fall) > problem_->noise_floor()) return true;
    basis_.factor.size = t;
    return false;
  }

  // The atom must be the next in the factor, and have its gains.
  [[gnu::noinline]] void accept(int32_t index, T residual_norm) {
    for (Size c = 0; A_.nonnegative && c < A_.channels; ++c) {
      basis_.factor.solve_upper(gains_[c], taken() + 1, x_.data());
      if (!are_positive(x_.data(), taken() + 1)) return void(outcome_.verdict = kStationary);
    }
    outcome_.x.indices.push_back(index);
    outcome_.residual_norm = residual_norm;
    if (taken() >= problem_->k) outcome_.verdict = kSparsityReached;
    if (problem_->keeps_history) solve_for_values(), outcome_.history.push_back(outcome_.x);
  }

  // A whole step, from the residual `before`.
  void take(int32_t index, View<S> before) {
    if (extend(A_.atom(index, spare_.data()), index, before, residuals_)) {
      accept(index, norm(residuals_, A_.channels, A_.m));
    } else {
      outcome_.verdict = kStationary;
    }
  }

  [[gnu::noinline]] void solve_for_values() {
    Sparse<S>& x = outcome_.x;
    x.make_room(A_.channels);
    for (Size c = 0; c < A_.channels; ++c) {
      basis_.factor.solve_upper(gains_[c], taken(), x_.data());
      std::copy_n(x_.data(), taken(), x.of(c));
    }
  }

  // Solves for the coefficients, and sets `atoms_`. They may take the place of the basis.
  [[gnu::noinline]] void first_fit() {
    const Sparse<S>& x = outcome_.x;
    basis_.factor.size = taken();
    solve_for_values();
    for (Size i = 0; i < taken(); ++i) {
      atoms_[i] = A_.atoms ? A_.atoms[x.indices[i]] : basis_.vectors[i];
    }
    if (!A_.atoms) A_.copy_atoms(x.indices.data(), taken(), atoms_.data());
  }

  void record_fit() {
    outcome_.residual_norm = norm(residuals_, A_.channels, A_.m);
    outcome_.num_steps = int32_t(taken());
    fitted_ = true;
  }

  const Dictionary<S>& A_;
  const Problem<S>* problem_ = nullptr;
  Selector<S> selector_;
  Outcome<S> outcome_;
  bool fitted_ = false;
  Rows<S> residuals_;
  Basis<S> basis_;
  Rows<S> gains_;  // y in the basis
  Row<S> x_, spare_;
  Row<S*> atoms_;
};

}  // namespace jaxsparse
