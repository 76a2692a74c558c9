// The step of each thresholding method. A class mirrors the algorithm of its name in `solvers/`.
#pragma once

#include "refining.h"

namespace jaxsparse {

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
    this->descend(z, this->scheduled_step(), z);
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
    project(gradient, this->scheduled_step());
    if (this->scheduled_step() == 0)
      this->outcome_.verdict = kInaccurate;  // it underflows on this A
  }

  // It must be near the fit on its support.
  bool may_end_at(const Sparse<T>& x) override {
    constexpr T kStallError = 8;  // in square roots of epsilon
    const Problem<T>& problem = *this->problem_;
    T* residual = this->next_residual_.data();
    const T* const* atoms = this->fitter_.residual_of(x, problem.y.data(), residual);
    T squares = 0;
    for (Size i = 0; i < x.size(); ++i) {
      const T slope = dot(atoms[i], residual, this->A_.m) / this->A_.lengths[x.indices[i]];
      squares += slope * slope;
    }
    return squares <= kStallError * kStallError * problem.noise_floor() * problem.y_norm;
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
