// The lasso and basis pursuit by an active set, as in `solvers/convex/exact.py`.
#pragma once

#include "active_set.h"
#include "held_atoms.h"
#include "problem.h"

namespace jaxsparse {

// What the two share: the step, and the test that it has nothing left to do.
template <class T>
class Convex : public Pursuit<T> {
 public:
  explicit Convex(const Dictionary<T>& A)
      : A_(A),
        downward_(A.nonnegative ? 0 : -1),
        active_(A.m, std::max<Size>(std::min(A.m, A.n) - (A.kept ? A.kept->rank() : 0), 1)),
        held_(A, active_.capacity() + candidate_count()),
        weights_(A.n),
        true_residual_(A.m),
        promise_(A.n),
        matches_(candidate_count()),
        prices_(candidate_count()) {}

  void run_on_gram(View<const T>) final {}

  Size ask(View<T> vectors) final {
    if (ended_) return 0;
    weigh(active_.residual.data(), vectors[0]);
    return 1;
  }

  void advance(View<T> c) final {
    judge(c[0]);
    ended_ = outcome_.verdict != kRunning || outcome_.num_steps >= problem_->max_steps;
    if (ended_) return;
    improve(c[0]);
    ++outcome_.num_steps;
  }

 protected:
  static constexpr T kInfinity = ActiveSet<T>::kInfinity;
  static constexpr T kProhibitive = T(1e15);
  static constexpr int kPatience = 12;

  // Sets the verdict from the correlations of the present residual.
  virtual void judge(const T* c) = 0;

  [[gnu::noinline]] void begin(const Problem<T>& problem) {
    problem_ = &problem;
    outcome_ = {};
    ended_ = !(problem.finite && problem.valid);
    level_ = 1;
    forget_progress();
    active_.clear();
    weigh(problem.y[0], active_.residual.data());
  }

  void set_weights(T unit, T second_unit) {
    for (Size j = 0; j < A_.n; ++j) {
      const T weight = problem_->weights[j] / unit / second_unit * A_.scale[j];
      weights_[j] = A_.scale[j] > 0 && weight < kProhibitive ? weight : kProhibitive;
    }
  }

  // Multiplies a vector's rows by their weights.
  void weigh(const T* vector, T* out) const {
    for (Size at = 0; at < A_.m; at += kLanes<T>) {
      store(out + at, rows_ ? load(rows_ + at) * load(vector + at) : load(vector + at));
    }
  }

  T pull(T c) const { return kLarger(c, c * downward_); }
  T residual_norm() const { return norm(active_.residual.data(), A_.m); }
  T slack() const { return 4 * kEpsilon<T> * std::max(residual_norm(), problem_->noise_floor()); }
  T most_doubt() const { return std::max(problem_->gap_tol, std::sqrt(kEpsilon<T>)); }

  T cost(const Support& support, const std::vector<T>& values) const {
    T sum = 0;
    for (size_t i = 0; i < support.size(); ++i) sum += weights_[support[i]] * std::abs(values[i]);
    return sum;
  }

  bool is_stationary(const T* c) const {
    const T error = slack(), share = problem_->gap_tol / 2, most = (1 + share) * level_;
    Bits<T> violated = 0;
    for (Size j = 0; j < A_.n; ++j) violated |= !(pull(c[j]) <= most * weights_[j] + error);
    for (Size i = 0; i < active_.size(); ++i) {
      const T weight = level_ * weights_[active_.indices[i]], value = active_.values[i];
      const T miss = std::abs(c[active_.indices[i]] - std::copysign(weight, value));
      violated |= value != 0 && !(miss <= share * weight + error);
    }
    return !violated;
  }

  void forget_progress() {
    least_ = kInfinity;
    idle_steps_ = 0;
  }

  void score(T objective) {
    idle_steps_ = objective < least_ ? 0 : idle_steps_ + 1;
    least_ = std::fmin(objective, least_);
  }

  // Makes the set's x the outcome, with its residual formed anew. A value of up to `tie` times its
  // weight stands for 0.
  [[gnu::noinline]] void take_iterate(bool of_any_sign = false, T tie = 0) {
    Sparse<T>& x = outcome_.x;
    x.clear();
    for (Size i = 0; i < active_.size(); ++i) {
      const T value = active_.values[i];
      const T size = of_any_sign ? std::abs(value) : pull(value);
      if (!(size <= tie * weights_[active_.indices[i]])) x.indices.push_back(active_.indices[i]);
      promise_[active_.indices[i]] = value;
    }
    sort(x.indices);
    x.take_from({promise_.data(), 0}, 1);
    const T* const* atoms = held_.hold(x.indices);
    subtract_rows(problem_->y[0], x.of(0), atoms, x.size(), A_.m, true_residual_.data());
    outcome_.residual_norm = norm(true_residual_.data(), A_.m);
    weigh(true_residual_.data(), true_residual_.data());
  }

  // How far the running residual is from the outcome's.
  T drift() const {
    T squares = 0;
    for (Size i = 0; i < A_.m; ++i) squares += squared(true_residual_[i] - active_.residual[i]);
    return std::sqrt(squares);
  }

  T x_norm() const {
    T squares = 0;
    for (const T value : outcome_.x.values) squares += squared(value);
    return std::sqrt(squares);
  }

  const Dictionary<T>& A_;
  const T downward_;  // the pull of a correlation of 1 the other way
  const Problem<T>* problem_ = nullptr;
  const T* rows_ = nullptr;  // their weights, if they have any
  ActiveSet<T> active_;
  HeldAtoms<T> held_;
  Row<T> weights_, true_residual_;
  Row<T> promise_;  // of each atom in a step, and otherwise work space
  Outcome<T> outcome_;
  T level_ = 1, least_ = 0;
  int idle_steps_ = 0;
  bool ended_ = false;

 private:
  static constexpr T kBarShare = T(0.95);

  Size candidate_count() const { return std::min(std::clamp<Size>(A_.n / 64, 32, 256), A_.n); }

  void improve(const T* c) {
    errors_.clear();
    for (Size i = 0; i < active_.size(); ++i) {
      const int32_t j = active_.indices[i];
      errors_.push_back(c[j] - active_.signs[i] * level_ * weights_[j]);
    }
    const T error = slack();
    for (Size j = 0; j < A_.n; ++j) promise_[j] = pull(c[j]) / kLarger(level_ * weights_[j], error);
    clear_on<T>({promise_.data(), 0}, 1, active_.indices);
    largest(promise_.data(), A_.n, candidate_count(), candidates_);
    T bar = Size(candidates_.size()) < candidate_count() ? 0 : kInfinity;
    for (const int32_t j : candidates_) bar = std::min(bar, promise_[j]);
    fetch_candidates();
    bar /= std::max(residual_norm(), kTiny<T>);
    active_.settle(errors_);
    admit_candidates(kBarShare * bar);
  }

  // The support's atoms stay held, so that none is fetched twice.
  void fetch_candidates() {
    Support support = active_.indices, both;
    sort(support);
    unite(support, candidates_, both);
    const T* const* atoms = held_.hold(both);
    if (rows_ && !weighted_) weighted_ = Rows<T>(candidate_count(), A_.m);
    atoms_.clear();
    for (size_t i = 0, place = 0; i < candidates_.size(); ++i) {
      while (both[place] < candidates_[i]) ++place;
      prices_[i] = level_ * weights_[candidates_[i]];
      atoms_.push_back(rows_ ? weighted_[i] : atoms[place]);
      if (rows_) weigh(atoms[place], weighted_[i]);
    }
  }

  // `bar` is what the atoms that were left out promised, for a residual of norm 1.
  void admit_candidates(T bar) {
    const T error = slack() / 2;
    const auto on_drop = [&](int32_t index) {
      if (const Size place = find_in(candidates_, index); place >= 0) waiting_.push_back(place);
    };
    waiting_.resize(candidates_.size());
    std::iota(waiting_.begin(), waiting_.end(), 0);
    for (Size round = 0; round < 2 * candidate_count(); ++round) {
      end_if_interrupted();
      const Size count = waiting_.size();
      const T* r = active_.residual.data();
      waiting_atoms_.resize(count);
      for (Size i = 0; i < count; ++i) waiting_atoms_[i] = atoms_[waiting_[i]];
      dots(r, waiting_atoms_.data(), count, A_.m, matches_.data());
      const T margin = 1 + problem_->gap_tol / 4;
      Size best = count;
      T most = 0;
      for (Size i = 0; i < count; ++i) {
        const T excess = pull(matches_[i]) - margin * prices_[waiting_[i]] - error;
        if (excess > most) most = excess, best = i;
      }
      if (best == count) return;
      const Size place = waiting_[best];
      const T weight = prices_[place], sign = matches_[best] < 0 ? -1 : 1;
      if (round > 0 && pull(matches_[best]) < bar * residual_norm() * weight) return;
      waiting_.erase(waiting_.begin() + best);
      active_.enter(candidates_[place], atoms_[place], weight, sign, A_.nonnegative || weight > 0,
                    on_drop);
    }
  }

  Row<T> matches_, prices_;
  Rows<T> weighted_;
  Support candidates_;
  Support waiting_;                              // the places of those that may enter
  std::vector<const T*> atoms_, waiting_atoms_;  // of the candidates, and of those
  std::vector<T> errors_;
};

}  // namespace jaxsparse
