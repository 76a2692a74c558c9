// Methods that keep k atoms and exchange some in each step. `Refining` mirrors `core/loop.py`,
// and each class after it the algorithm of the same name in `solvers/`.
#pragma once

#include "least_squares.h"
#include "problem.h"

namespace jaxsparse {

template <class T>
struct Iterate : Sparse<T> {
  T residual_norm = 0;
  bool is_fit = false;  // then the support alone decides the values
};

template <class T>
class Refining : public Pursuit<T> {
 public:
  struct Rules {
    Size widest_support;
    bool starts_from_ost, keep_best;
  };

  Refining(const Dictionary<T>& A, Rules rules)
      : A_(A),
        fitter_(A, rules.widest_support),
        residual_(A.m),
        next_residual_(A.m),
        z_(A.n),
        rules_(rules) {}

  void start(const Problem<T>& problem) final {
    problem_ = &problem;
    outcome_.verdict = kRunning;
    outcome_.num_steps = 0;
    fitter_.forget();
    next_.clear();
    if (problem.x0 && problem.y_norm > 0) {
      for (Size j = 0; j < A_.n; ++j) {
        z_[j] = A_.scale[j] > 0 ? problem.x0[j] / problem.y_scale / A_.scale[j] : 0;
      }
      next_.threshold(z_.data(), A_.n, problem.k);
    }
    evaluate_next();
    begin_at_next();
    awaits_start_ = rules_.starts_from_ost && !problem.x0 && problem.k > 0;
  }

  void run_on_gram(T* y_correlations) final {
    const auto row = [&](Size i) { return A_.gram[x_.indices[i]]; };
    while (running()) {
      end_if_interrupted();
      subtract_rows(y_correlations, x_.values.data(), row, x_.size(), A_.n, z_.data());
      advance({z_.data(), 0});
    }
  }

  Size ask(View<T> vectors) final {
    if (!running()) return 0;
    std::copy_n(residual_.data(), A_.m, vectors[0]);
    return 1;
  }

  void advance(View<T> z) final {
    if (awaits_start_) {
      awaits_start_ = false;
      fit_largest(z[0]);
      return begin_at_next();
    }
    step(z[0]);
    const bool moved = !same(next_, x_), finite = std::isfinite(next_.residual_norm);
    Status& verdict = outcome_.verdict;
    if (verdict == kRunning && (!moved || same(next_, landmark_))) verdict = kStationary;
    if (!finite || next_.residual_norm > ceiling_) verdict = kDiverged;
    if (!moved || !finite) return;
    move_to_next();
    if (x_.residual_norm < best_.residual_norm) best_ = x_;
    const uint32_t steps = ++outcome_.num_steps;
    if ((steps & (steps - 1)) == 0) landmark_ = x_;  // a cycle comes back to it
  }

  const Outcome<T>& outcome() final {
    if (outcome_.verdict == kRunning && !unmet()) outcome_.verdict = kStationary;
    const Iterate<T>& answer = rules_.keep_best ? best_ : x_;
    outcome_.x = answer;
    outcome_.residual_norm = answer.residual_norm;
    return outcome_;
  }

 protected:
  // Sets `next_` and its residual from the correlations z of `x_`'s residual.
  virtual void step(T* z) = 0;

  void evaluate_next() {
    fitter_.residual_of(next_, problem_->y.data(), next_residual_.data());
    next_.residual_norm = norm(next_residual_.data(), A_.m);
    next_.is_fit = false;
  }

  void fit_next() {
    if (x_.is_fit && next_.indices == x_.indices) return stay();
    fitter_.fit(problem_->y.data(), next_, next_residual_.data());
    next_.residual_norm = norm(next_residual_.data(), A_.m);
    next_.is_fit = true;
  }

  void fit_largest(const T* z) {
    largest(z, A_.n, problem_->k, next_.indices);
    fit_next();
  }

  void stay() { next_ = x_; }

  // z = x + step * gradient.
  void descend(const T* gradient, T step, T* z) const {
    for (Size j = 0; j < A_.n; ++j) z[j] = step * gradient[j];
    x_.add_to(z);
  }

  const Dictionary<T>& A_;
  const Problem<T>* problem_ = nullptr;
  Fitter<T> fitter_;
  Iterate<T> x_, next_;
  Row<T> residual_, next_residual_, z_;
  Outcome<T> outcome_;

 private:
  static constexpr T kDivergenceFactor = T(1e6);

  bool unmet() const { return x_.residual_norm > problem_->goal; }
  bool running() const {
    return awaits_start_ ||
           (outcome_.verdict == kRunning && unmet() && outcome_.num_steps < problem_->max_steps);
  }

  void move_to_next() {
    std::swap(x_, next_);
    std::swap(residual_, next_residual_);
  }

  void begin_at_next() {
    move_to_next();
    best_ = landmark_ = x_;
    ceiling_ = kDivergenceFactor * std::max(problem_->y_norm, x_.residual_norm);
  }

  // Whether the two differ by rounding at most, in what each term adds to Ax.
  bool same(const Iterate<T>& a, const Iterate<T>& b) const {
    if (a.indices != b.indices) return false;
    if (a.is_fit && b.is_fit) return true;
    T top = 0;
    for (Size i = 0; i < a.size(); ++i)
      top = std::max(top, A_.lengths[a.indices[i]] * std::abs(b.values[i]));
    for (Size i = 0; i < a.size(); ++i) {
      const T gap = A_.lengths[a.indices[i]] * std::abs(a.values[i] - b.values[i]);
      if (!(gap <= 2 * kEpsilon<T> * top)) return false;
    }
    return true;
  }

  const Rules rules_;
  Iterate<T> best_, landmark_;
  T ceiling_ = 0;
  bool awaits_start_ = false;
};

template <class T>
class Ost : public Refining<T> {
 public:
  Ost(const Dictionary<T>& A, Size most_atoms) : Refining<T>(A, {most_atoms, false, false}) {}

 private:
  void step(T* z) override {
    this->fit_largest(z);
    const bool full = this->next_.size() >= this->problem_->k;
    this->outcome_.verdict = full ? kSparsityReached : kStationary;
  }
};

// An l of 0 stands for k, here and below.
template <class T>
class Ompr : public Refining<T> {
  using Refining<T>::A_, Refining<T>::x_, Refining<T>::next_, Refining<T>::problem_;

 public:
  Ompr(const Dictionary<T>& A, Size most_atoms, Size l, bool keep_best)
      : Refining<T>(A, {most_atoms, true, keep_best}), l_(l) {}

 private:
  void step(T* z) override {
    this->descend(z, problem_->step, z);
    if (l_ == 0 || l_ >= problem_->k) return this->fit_largest(z);
    old_.indices = x_.indices;
    old_.take_from(z);
    clear_on(z, x_.indices);
    if (l_ == 1) {
      const int32_t best = strongest(z, A_.n);
      newcomers_.assign(1, best);
    } else {
      largest(z, A_.n, l_, newcomers_);
    }
    old_.add_to(z);
    unite(x_.indices, newcomers_, wide_.indices);
    wide_.take_from(z);
    next_.prune(wide_, problem_->k);
    this->fit_next();
  }

  const Size l_;
  Support newcomers_;
  Sparse<T> old_, wide_;
};

// Fits on the support and some candidates, and keeps the k largest coefficients.
template <class T>
class Pruning : public Refining<T> {
 protected:
  using Refining<T>::Refining;

  void fit_and_prune(const T* z, Size candidates) {
    largest(z, this->A_.n, candidates, candidates_);
    unite(this->x_.indices, candidates_, wide_.indices);
    this->fitter_.fit(this->problem_->y.data(), wide_, this->next_residual_.data());
    this->next_.prune(wide_, this->problem_->k);
  }

 private:
  Support candidates_;
  Sparse<T> wide_;
};

template <class T>
class Cosamp : public Pruning<T> {
 public:
  Cosamp(const Dictionary<T>& A, Size most_atoms, bool keep_best)
      : Pruning<T>(A, {std::min(3 * most_atoms, A.n), false, keep_best}) {}

 private:
  void step(T* z) override {
    this->fitter_.forget();  // a cycle shows only if equal supports give equal values
    this->fit_and_prune(z, 2 * this->problem_->k);
    this->evaluate_next();
  }
};

template <class T>
class TwoStage : public Pruning<T> {
 public:
  TwoStage(const Dictionary<T>& A, Size most_atoms, Size l, bool keep_best)
      : Pruning<T>(A, {std::min(most_atoms + (l ? l : most_atoms), A.n), true, keep_best}), l_(l) {}

 private:
  void step(T* z) override {
    clear_on(z, this->x_.indices);
    this->fit_and_prune(z, l_ ? l_ : this->problem_->k);
    this->fit_next();
    if (!(this->next_.residual_norm < this->x_.residual_norm)) this->stay();
  }

  const Size l_;
};

template <class T>
class Iht : public Refining<T> {
 public:
  Iht(const Dictionary<T>& A, Size most_atoms, bool keep_best)
      : Refining<T>(A, {most_atoms, false, keep_best}), moved_(A.n) {}

 protected:
  void step(T* gradient) override {
    project(gradient, this->problem_->step);
    if (this->problem_->step == 0) this->outcome_.verdict = kInaccurate;  // it underflows on this A
  }

  void project(const T* gradient, T step) {
    this->descend(gradient, step, moved_.data());
    this->next_.threshold(moved_.data(), this->A_.n, this->problem_->k);
    this->evaluate_next();
  }

 private:
  Row<T> moved_;
};

template <class T>
class NormalizedIht : public Iht<T> {
  using Iht<T>::A_, Iht<T>::x_, Iht<T>::next_;

 public:
  NormalizedIht(const Dictionary<T>& A, Size most_atoms, bool keep_best)
      : Iht<T>(A, most_atoms, keep_best), zeros_(A.m), image_(A.m) {}

 private:
  static constexpr T kMargin = T(0.01), kShrink = 2;  // c and kappa of Blumensath and Davies
  static constexpr int kMostBacktracks = 50;

  void step(T* gradient) override {
    along_.indices = x_.indices;
    along_.take_from(gradient);
    // With no gradient on the support, as at x = 0, measure the step where the gradient is.
    if (std::all_of(along_.values.begin(), along_.values.end(), [](T v) { return v == 0; })) {
      along_.threshold(gradient, A_.n, this->problem_->k);
    }
    this->fitter_.residual_of(along_, zeros_.data(), image_.data());
    const T curvature = energy(image_.data(), A_.m);
    T size = curvature > 0 ? squared_distance(along_, {}) / curvature : 1;
    for (int attempt = 0; attempt < kMostBacktracks; ++attempt) {
      this->project(gradient, size);
      if (next_.indices == along_.indices) return;
      subtract(this->residual_.data(), T(1), this->next_residual_.data(), A_.m, image_.data());
      if (size * energy(image_.data(), A_.m) <= (1 - kMargin) * squared_distance(next_, x_)) return;
      size /= kShrink * (1 - kMargin);
    }
  }

  // Summed term by term, so that nothing cancels.
  static T squared_distance(const Sparse<T>& a, const Sparse<T>& b) {
    T total = 0;
    for (Size i = 0, j = 0; i < a.size() || j < b.size();) {
      const bool in_a = j == b.size() || (i < a.size() && a.indices[i] <= b.indices[j]);
      const bool in_b = i == a.size() || (j < b.size() && b.indices[j] <= a.indices[i]);
      const T gap = (in_a ? a.values[i++] : 0) - (in_b ? b.values[j++] : 0);
      total += gap * gap;
    }
    return total;
  }

  Sparse<T> along_;
  Row<T> zeros_, image_;
};

}  // namespace jaxsparse
