// The step of each thresholding method. A class mirrors the algorithm of its name in `solvers/`.
#pragma once

#include "refining.h"

namespace jaxsparse {

template <class S>
class Ost final : public Refining<S> {
 public:
  Ost(const Dictionary<S>& A, Size most_atoms) : Refining<S>(A, {most_atoms, false, false}) {}

 private:
  void step(View<S> z) override {
    this->fit_largest(z);
    const bool full = this->selector_.count_in(this->next_.indices) >= this->problem_->k;
    this->outcome_.verdict = full ? kSparsityReached : kStationary;
  }
};

// An l of 0 stands for k, here and below.
template <class S>
class Ompr final : public Refining<S> {
  using Base = Refining<S>;
  using Base::A_, Base::x_, Base::next_, Base::problem_, Base::selector_;

 public:
  Ompr(const Dictionary<S>& A, Size most_atoms, Size l, bool keep_best)
      : Base(A, {most_atoms, true, keep_best}), l_(l) {}

 private:
  void step(View<S> z) override {
    this->descend(z, this->scheduled_step(), z);
    if (l_ == 0 || l_ >= problem_->k) return this->fit_largest(z);
    old_.indices = x_.indices;
    old_.take_from(z, A_.channels);
    clear_on(z, A_.channels, x_.indices);
    if (l_ == 1 && !A_.groups) {
      newcomers_.assign(1, selector_.strongest(z));
    } else {
      selector_.largest(z, l_, newcomers_);
    }
    old_.add_to(z, A_.channels);
    unite(x_.indices, newcomers_, wide_.indices);
    wide_.take_from(z, A_.channels);
    selector_.prune(wide_, problem_->k, next_);
    this->fit_next();
  }

  const Size l_;
  Support newcomers_;
  Sparse<S> old_, wide_;
};

// Fits on the support and some candidates, and keeps the k largest coefficients.
template <class S>
class Pruning : public Refining<S> {
 protected:
  using Refining<S>::Refining;

  [[gnu::noinline]] void fit_and_prune(View<const S> z, Size candidates) {
    this->selector_.largest(z, candidates, candidates_);
    unite(this->x_.indices, candidates_, wide_.indices);
    this->fitter_.fit(this->problem_->y, this->A_.channels, wide_, this->next_residual_);
    this->selector_.prune(wide_, this->problem_->k, this->next_);
  }

 private:
  Support candidates_;
  Sparse<S> wide_;
};

template <class S>
class Cosamp final : public Pruning<S> {
 public:
  Cosamp(const Dictionary<S>& A, Size most_atoms, bool keep_best)
      : Pruning<S>(A, {3 * most_atoms, false, keep_best}) {}

 private:
  void step(View<S> z) override {
    this->fitter_.forget();  // a cycle shows only if equal supports give equal values
    this->fit_and_prune(z, 2 * this->problem_->k);
    this->evaluate_next();
  }
};

template <class S>
class TwoStage final : public Pruning<S> {
 public:
  TwoStage(const Dictionary<S>& A, Size most_atoms, Size l, bool keep_best)
      : Pruning<S>(A, {most_atoms + (l ? l : most_atoms), true, keep_best}), l_(l) {}

 private:
  void step(View<S> z) override {
    clear_on(z, this->A_.channels, this->x_.indices);
    this->fit_and_prune(z, l_ ? l_ : this->problem_->k);
    this->fit_next();
    if (!(this->next_.residual_norm < this->x_.residual_norm)) this->stay();
  }

  const Size l_;
};

template <class S>
class Iht : public Refining<S> {
 protected:
  using T = Real<S>;
  using Base = Refining<S>;
  using Base::A_, Base::next_, Base::problem_, Base::selector_;

 public:
  Iht(const Dictionary<S>& A, Size most_atoms, bool keep_best)
      : Base(A, {most_atoms, false, keep_best}), moved_(A.channels, A.n) {}

 protected:
  void step(View<S> gradient) override {
    project(gradient, this->scheduled_step());
    if (this->scheduled_step() == 0) this->outcome_.verdict = kInaccurate;  // it underflows on A
  }

  // It must be near the fit on its support.
  bool may_end_at(const Sparse<S>& x) override {
    constexpr T kStallError = 8;  // in square roots of epsilon
    const View<S> residual = this->next_residual_;
    const S* const* atoms = this->fitter_.residual_of(x, problem_->y, A_.channels, residual);
    T squares = 0;
    for (Size c = 0; c < A_.channels; ++c) {
      for (Size i = 0; i < x.size(); ++i) {
        const S slope = dot(atoms[i], residual[c], A_.m) / A_.lengths[x.indices[i]];
        if (!is_blocked(x.of(c)[i], slope)) squares += squared(slope);
      }
    }
    return squares <= kStallError * kStallError * problem_->noise_floor() * problem_->y_norm;
  }

  // Whether x >= 0 keeps a coefficient from following its gradient.
  bool is_blocked(S value, S gradient) const {
    return A_.nonnegative && value == S(0) && std::real(gradient) < 0;
  }

  [[gnu::noinline]] void project(View<const S> gradient, T step) {
    this->descend(gradient, step, moved_);
    selector_.threshold(moved_, problem_->k, next_);
    this->evaluate_next();
  }

 private:
  Rows<S> moved_;
};

template <class S>
class NormalizedIht final : public Iht<S> {
  using T = Real<S>;
  using Iht<S>::A_, Iht<S>::x_, Iht<S>::next_;

 public:
  NormalizedIht(const Dictionary<S>& A, Size most_atoms, bool keep_best)
      : Iht<S>(A, most_atoms, keep_best), zeros_(A.m), image_(A.channels, A.m) {}

 private:
  static constexpr T kMargin = T(0.01), kShrink = 2;  // c and kappa of Blumensath and Davies
  static constexpr int kMostBacktracks = 50;

  void step(View<S> gradient) override {
    along_.indices = x_.indices;
    along_.take_from(gradient, A_.channels);
    bool flat = true;
    for (size_t i = 0; i < along_.values.size(); ++i) {
      if (this->is_blocked(x_.values[i], along_.values[i])) along_.values[i] = 0;
      flat &= along_.values[i] == S(0);
    }
    // With no gradient on the support, as at x = 0, measure the step where the gradient is.
    if (flat) this->selector_.threshold(gradient, this->problem_->k, along_);
    this->fitter_.residual_of(along_, {zeros_.data(), 0}, A_.channels, image_);
    const T curvature = image_energy();
    T size = curvature > 0 ? squared_distance(along_, {}) / curvature : 1;
    for (int attempt = 0; attempt < kMostBacktracks; ++attempt) {
      this->project(gradient, size);
      if (next_.indices == along_.indices && !crosses_zero(size)) return;
      for (Size c = 0; c < A_.channels; ++c) {
        subtract(this->residual_[c], S(1), this->next_residual_[c], A_.m, image_[c]);
      }
      if (size * image_energy() <= (1 - kMargin) * squared_distance(next_, x_)) return;
      size /= kShrink * (1 - kMargin);
    }
  }

  // Whether x >= 0 has bent a step that stays on its support.
  bool crosses_zero(T size) const {
    if (!A_.nonnegative || along_.indices != x_.indices) return false;
    for (size_t i = 0; i < x_.values.size(); ++i) {
      if (std::real(x_.values[i] + size * along_.values[i]) < 0) return true;
    }
    return false;
  }

  T image_energy() const {
    T total = 0;
    for (Size c = 0; c < A_.channels; ++c) total += energy(image_[c], A_.m);
    return total;
  }

  // Summed term by term, so that nothing cancels.
  [[gnu::noinline]] T squared_distance(const Sparse<S>& a, const Sparse<S>& b) const {
    T total = 0;
    for_each_difference(a, b, A_.channels, [&](Size, Size, S gap) { total += squared(gap); });
    return total;
  }

  Sparse<S> along_;
  Row<S> zeros_;
  Rows<S> image_;
};

}  // namespace jaxsparse
