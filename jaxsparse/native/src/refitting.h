// The methods that enlarge the support, and fit on all of it, in each step.
#pragma once

#include "omp.h"
#include "refining.h"

namespace jaxsparse {

// OMP on groups or with x >= 0, as `Grouped` and `NonnegativeOMP` define it.
template <class S>
class RefittingOmp final : public Refining<S> {
  using T = Real<S>;
  using Base = Refining<S>;
  using Base::A_, Base::next_, Base::outcome_, Base::problem_, Base::selector_, Base::x_;

 public:
  RefittingOmp(const Dictionary<S>& A, Size most_atoms)
      : Base(A, {most_atoms, false, false}), spare_(A.m) {}

  void start(const Problem<S>& problem) override {
    Base::start(problem);
    if (problem.k == 0) outcome_.verdict = kSparsityReached;
    order_.clear();
  }

  // Goes on from the support that some steps have led to.
  void resume(const Problem<S>& problem, const Outcome<S>& so_far) {
    start(problem);
    next_.indices = order_ = so_far.x.indices;
    sort(next_.indices);
    fit();
    this->begin_at_next();
    outcome_.num_steps = so_far.num_steps;
    outcome_.history = so_far.history;
  }

 private:
  void list(const Sparse<S>& x, Sparse<S>& out) const override {
    out.reorder(x, order_, A_.channels);
  }

  void step(View<S> z) override {
    clear_on(z, A_.channels, x_.indices);
    selector_.group_of(selector_.strongest(z), entering_);
    if (!is_useful()) return this->stay();
    unite(x_.indices, entering_, next_.indices);
    order_.insert(order_.end(), entering_.begin(), entering_.end());
    fit();
  }

  bool is_useful() const {
    T pull = 0;
    for (const int32_t j : entering_) {
      if (find_in(x_.indices, j) >= 0) return false;
      const S* atom = A_.atom(j, spare_.data());
      for (Size c = 0; c < A_.channels; ++c) {
        const S match = dot(atom, this->residual_[c], A_.m) / A_.lengths[j];
        if (!A_.nonnegative || std::real(match) > 0) pull += squared(match);
      }
    }
    return std::sqrt(pull) > problem_->noise_floor();
  }

  [[gnu::noinline]] void fit() {
    this->fit_next();
    if (next_.size() < Size(order_.size())) {
      const auto has_left = [&](int32_t j) { return find_in(next_.indices, j) < 0; };
      order_.erase(std::remove_if(order_.begin(), order_.end(), has_left), order_.end());
    }
    if (selector_.count_in(next_.indices) >= problem_->k) outcome_.verdict = kSparsityReached;
  }

  // Terms that cancel leave rounding in the correlations, which must be small beside true ones.
  bool can_use_gram() const override {
    constexpr T kMargin = 64;
    T squares = 0;
    for (const S value : x_.values) squares += squared(value);
    return kMargin * kEpsilon<T> * std::sqrt(squares * A_.m) <= x_.residual_norm;
  }

  Support order_, entering_;  // the support as it was chosen, and the next group
  Row<S> spare_;
};

// While every fit is positive, the steps are those of plain OMP, which takes them much faster.
template <class S>
class NonnegativeOmp final : public Pursuit<S> {
 public:
  NonnegativeOmp(const Dictionary<S>& A, Size most_atoms, Size ahead)
      : plain_(A, most_atoms, ahead), constrained_(A, most_atoms) {}

  void start(const Problem<S>& problem) override {
    problem_ = &problem;
    y_correlations_ = {};
    (current_ = &plain_)->start(problem);
  }

  void run_on_gram(View<const S> y_correlations) override {
    plain_.run_on_gram(y_correlations_ = y_correlations);
  }

  Size ask(View<S> vectors) override {
    const Size rows = current_->ask(vectors);
    if (rows > 0 || current_ != &plain_) return rows;
    const Outcome<S>& so_far = plain_.outcome();
    const bool stuck = so_far.verdict == kStationary && so_far.residual_norm > problem_->goal;
    if (!stuck && are_positive(so_far.x.values.data(), so_far.x.values.size())) return 0;
    constrained_.resume(*problem_, so_far);
    if (y_correlations_.data) constrained_.run_on_gram(y_correlations_);
    return (current_ = &constrained_)->ask(vectors);
  }

  void advance(View<S> correlations) override { current_->advance(correlations); }
  const Outcome<S>& outcome() override { return current_->outcome(); }

 private:
  Omp<S> plain_;
  RefittingOmp<S> constrained_;
  Pursuit<S>* current_ = nullptr;
  const Problem<S>* problem_ = nullptr;
  View<const S> y_correlations_ = {};
};

// Leaves those candidates whose sizes lie within a factor of 2 and have the most energy.
template <class T>
[[gnu::noinline]] void regularize(const T* sizes, Support& candidates) {
  std::sort(candidates.begin(), candidates.end(),
            [sizes](int32_t a, int32_t b) { return sizes[a] > sizes[b]; });
  const auto size = [&](Size i) { return sizes[candidates[i]]; };
  const Size count = candidates.size();
  Size best = 0, best_end = 0;
  T most = 0, to_first = 0, to_end = 0;
  for (Size first = 0, end = 0; first < count; to_first += squared(size(first++))) {
    for (; end < count && size(end) >= size(first) / 2; ++end) to_end += squared(size(end));
    if (first == 0 || to_end - to_first > most)
      most = to_end - to_first, best = first, best_end = end;
  }
  candidates.resize(best_end);
  candidates.erase(candidates.begin(), candidates.begin() + best);
  sort(candidates);
}

// Regularized OMP, as in `solvers/romp.py`. A `max_support` of 0 stands for 2k.
template <class S>
class Romp final : public Refining<S> {
  using T = Real<S>;
  using Refining<S>::A_, Refining<S>::x_, Refining<S>::next_, Refining<S>::problem_;

 public:
  Romp(const Dictionary<S>& A, Size most_atoms, Size max_support)
      : Refining<S>(A, {(max_support ? max_support : 2 * most_atoms) + most_atoms, false, false}),
        max_support_(max_support),
        sizes_(A.n) {}

 private:
  void step(View<S> z) override {
    clear_on(z, 1, x_.indices);
    const T floor = problem_->noise_floor();
    for (Size j = 0; j < A_.n; ++j) {
      const T size = modulus(z[0][j]);
      sizes_[j] = size > floor * A_.lengths[j] ? size : 0;
    }
    largest(sizes_.data(), A_.n, problem_->k, candidates_);
    regularize(sizes_.data(), candidates_);
    unite(x_.indices, candidates_, next_.indices);
    this->fit_next();
    if (next_.size() >= (max_support_ ? max_support_ : 2 * problem_->k)) {
      this->outcome_.verdict = kSparsityReached;
    }
  }

  const Size max_support_;
  Row<T> sizes_;
  Support candidates_;
};

}  // namespace jaxsparse
