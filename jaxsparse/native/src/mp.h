// Matching pursuit, as in `solvers/mp.py`.
#pragma once

#include "problem.h"

namespace jaxsparse {

template <class S>
class Mp final : public Pursuit<S> {
  using T = Real<S>;

 public:
  Mp(const Dictionary<S>& A, Size most_atoms)
      : A_(A),
        selector_(A),
        store_(A.atoms ? 0 : most_atoms + 1, A.m),
        atoms_(most_atoms + 1),
        z_(A.gram ? 1 : 0, A.n),
        most_rows_(A.gram ? 0 : std::min(most_atoms, kMostGramEntries / A.n)),
        gram_rows_(most_rows_, A.n),
        residual_(A.m) {}

  void start(const Problem<S>& problem) override {
    problem_ = &problem;
    outcome_.x.clear();
    outcome_.history.clear();
    outcome_.verdict = kRunning;
    outcome_.num_steps = 0;
    known_rows_ = 0;
    std::copy_n(problem.y[0], A_.m, residual_.data());
    outcome_.residual_norm = norm(residual_.data(), A_.m);
  }

  void run_on_gram(View<const S> y_correlations) override {
    copy_rows(y_correlations, 1, A_.n, z_);
    if (running()) advance(z_);
  }

  Size ask(View<S> vectors) override {
    std::copy_n(residual_.data(), A_.m, vectors[0]);
    if (!running()) return 0;
    if (!awaits_row()) return 1;
    std::copy_n(atoms_[known_rows_], A_.m, vectors[1]);
    return 2;
  }

  // Rows of the Gram matrix update the correlations, until rounding could show in the residual.
  void advance(View<S> z) override {
    constexpr int kMostUpdates = 1024;
    if (awaits_row()) std::copy_n(z[1], A_.n, gram_rows_[known_rows_++]);
    const T least = outcome_.residual_norm * std::cbrt(kEpsilon<T>);
    for (int update = 0; update < kMostUpdates; ++update) {
      const int32_t chosen = selector_.strongest(z);
      const Support& support = outcome_.x.indices;
      const Size slot = std::find(support.begin(), support.end(), chosen) - support.begin();
      const S gain = step(chosen, slot);
      // Only fresh correlations may end it, since rounding can hide those of short atoms.
      if (outcome_.verdict != kRunning && update > 0) return void(outcome_.verdict = kRunning);
      if (!running() || outcome_.residual_norm < least || !(A_.gram || slot < known_rows_)) return;
      subtract(z[0], gain, A_.gram ? A_.gram[chosen] : gram_rows_[slot], A_.n, z[0]);
    }
  }

  const Outcome<S>& outcome() override {
    if (outcome_.verdict == kRunning && !unmet()) outcome_.verdict = kStationary;
    const Sparse<S>& x = outcome_.x;
    subtract_rows(problem_->y[0], x.of(0), atoms_.data(), x.size(), A_.m, residual_.data());
    outcome_.residual_norm = norm(residual_.data(), A_.m);
    return outcome_;
  }

 private:
  static constexpr Size kMostGramEntries = 1 << 20;

  bool awaits_row() const { return known_rows_ < std::min(outcome_.x.size(), most_rows_); }
  bool unmet() const { return outcome_.residual_norm > problem_->goal; }
  bool running() const {
    return outcome_.verdict == kRunning && unmet() && outcome_.num_steps < problem_->max_steps;
  }

  // Gives the change in the atom's coefficient.
  S step(int32_t chosen, Size slot) {
    Sparse<S>& x = outcome_.x;
    if (slot >= problem_->k) return outcome_.verdict = kSparsityReached, S(0);
    if (slot == x.size()) atoms_[slot] = A_.atom(chosen, A_.atoms ? nullptr : store_[slot]);
    const S match = dot(atoms_[slot], residual_.data(), A_.m);
    const T whole = energy(atoms_[slot], A_.m);
    const S gain = match / whole;
    if (squared(match) <= squared(problem_->noise_floor()) * whole || is_lost(slot, gain)) {
      return outcome_.verdict = kStationary, S(0);
    }
    if (slot == x.size()) x.indices.push_back(chosen), x.make_room(1);
    x.values[slot] += gain;
    subtract(residual_.data(), gain, atoms_[slot], A_.m, residual_.data());
    outcome_.residual_norm = norm(residual_.data(), A_.m);
    ++outcome_.num_steps;
    if (problem_->keeps_history) outcome_.history.push_back(x);
    return gain;
  }

  // Whether it would change x by no more than rounding.
  bool is_lost(Size slot, S gain) const {
    const Sparse<S>& x = outcome_.x;
    if (slot == x.size()) return false;
    const auto term = [&](Size i, S value) { return squared(A_.lengths[x.indices[i]] * value); };
    T top = 0;
    for (Size i = 0; i < x.size(); ++i) top = kLarger(top, term(i, x.values[i]));
    return term(slot, (x.values[slot] + gain) - x.values[slot]) <= squared(2 * kEpsilon<T>) * top;
  }

  const Dictionary<S>& A_;
  const Problem<S>* problem_ = nullptr;
  Selector<S> selector_;
  Outcome<S> outcome_;
  Rows<S> store_;
  Row<const S*> atoms_;  // of the support
  Rows<S> z_;
  const Size most_rows_;
  Rows<S> gram_rows_;  // of the first atoms of the support, unless A has them all
  Size known_rows_ = 0;
  Row<S> residual_;
};

}  // namespace jaxsparse
