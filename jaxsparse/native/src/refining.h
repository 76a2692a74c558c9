// The loop of the methods that fit or threshold anew in each step, as in `engine/loop.py`.
#pragma once

#include <numeric>

#include "nonnegative.h"

namespace jaxsparse {

template <class S>
struct Iterate : Sparse<S> {
  Real<S> residual_norm = 0;
  bool is_fit = false;  // then the support alone decides the values

  [[gnu::noinline]] void assign(const Iterate& other) { *this = other; }
};

// Correlations and residuals have a row for each channel.
template <class S>
class Refining : public Pursuit<S> {
 protected:
  using T = Real<S>;

 public:
  struct Rules {
    Size widest_support;  // in atoms or groups
    bool starts_from_ost, keep_best;
  };

  [[gnu::noinline]] Refining(const Dictionary<S>& A, Rules rules)
      : A_(A),
        selector_(A),
        fitter_(A, A.room(rules.widest_support)),
        residual_(A.channels, A.m),
        next_residual_(A.channels, A.m),
        z_(A.channels, A.n),
        gram_rows_(A.room(rules.widest_support)),
        rules_(rules) {}

  [[gnu::noinline]] ~Refining() override = default;

  [[gnu::noinline]] void start(const Problem<S>& problem) override {
    problem_ = &problem;
    outcome_.verdict = kRunning;
    outcome_.num_steps = 0;
    outcome_.history.clear();
    fitter_.forget();
    next_.clear();
    if (problem.x0.data && problem.y_norm > 0) {
      for (Size c = 0; c < A_.channels; ++c) {
        for (Size j = 0; j < A_.n; ++j) {
          z_[c][j] = A_.scale[j] > 0 ? problem.x0[c][j] / problem.y_scale / A_.scale[j] : 0;
        }
      }
      selector_.threshold(z_, problem.k, next_);
    }
    evaluate_next();
    begin_at_next();
    awaits_start_ = rules_.starts_from_ost && !problem.x0.data && problem.k > 0;
  }

  [[gnu::noinline]] void run_on_gram(View<const S> y_correlations) final {
    while (running() && can_use_gram()) {
      end_if_interrupted();
      for (Size i = 0; i < x_.size(); ++i) gram_rows_[i] = A_.gram[x_.indices[i]];
      for (Size c = 0; c < A_.channels; ++c) {
        subtract_rows(y_correlations[c], x_.of(c), gram_rows_.data(), x_.size(), A_.n, z_[c]);
      }
      advance(z_);
    }
  }

  [[gnu::noinline]] Size ask(View<S> vectors) final {
    if (!running()) return 0;
    copy_rows(residual_, A_.channels, A_.m, vectors);
    return A_.channels;
  }

  [[gnu::noinline]] void advance(View<S> z) final {
    if (awaits_start_) {
      awaits_start_ = false;
      fit_largest(z);
      return begin_at_next();
    }
    step(z);
    const bool moved = !comes_back_to(x_, before_, outcome_.num_steps);
    const bool cycles = comes_back_to(landmark_, before_landmark_, landmark_steps_);
    const bool finite = std::isfinite(next_.residual_norm);
    Status& verdict = outcome_.verdict;
    if (verdict == kRunning && (!moved || cycles)) verdict = kStationary;
    if (!finite || next_.residual_norm > ceiling_) verdict = kDiverged;
    if (!moved || !finite) return;
    if (has_momentum()) before_.assign(x_);
    move_to_next();
    if (rules_.keep_best && x_.residual_norm < best_.residual_norm) best_.assign(x_);
    if (problem_->keeps_history) list(x_, outcome_.history.emplace_back());
    const uint32_t steps = ++outcome_.num_steps;
    if ((steps & (steps - 1)) == 0) set_landmark();
  }

  [[gnu::noinline]] const Outcome<S>& outcome() final {
    if (outcome_.verdict == kRunning && !unmet()) outcome_.verdict = kStationary;
    const Iterate<S>& answer = rules_.keep_best ? best_ : x_;
    if (outcome_.verdict == kStationary && !may_end_at(answer)) outcome_.verdict = kInaccurate;
    list(answer, outcome_.x);
    outcome_.residual_norm = answer.residual_norm;
    return outcome_;
  }

 protected:
  // Sets `next_` and its residual from the correlations z of `x_`'s residual.
  virtual void step(View<S> z) = 0;

  // Whether the method may end at x, once it has stalled or cycles.
  virtual bool may_end_at(const Sparse<S>&) { return true; }

  // An iterate with its atoms in the order that the caller sees.
  virtual void list(const Sparse<S>& x, Sparse<S>& out) const { out = x; }

  virtual bool can_use_gram() const { return true; }

  [[gnu::noinline]] void evaluate_next() {
    fitter_.residual_of(next_, problem_->y, A_.channels, next_residual_);
    next_.residual_norm = norm(next_residual_, A_.channels, A_.m);
    next_.is_fit = false;
  }

  [[gnu::noinline]] void fit_next() {
    if (x_.is_fit && next_.indices == x_.indices) return stay();
    feasible_fit(A_, fitter_, *problem_, next_, next_residual_);
    next_.residual_norm = norm(next_residual_, A_.channels, A_.m);
    next_.is_fit = true;
  }

  void fit_largest(View<const S> z) {
    selector_.largest(z, problem_->k, next_.indices);
    fit_next();
  }

  [[gnu::noinline]] void stay() {
    next_.assign(x_);
    copy_rows(residual_, A_.channels, A_.m, next_residual_);
  }

  [[gnu::noinline]] void begin_at_next() {
    move_to_next();
    best_.assign(x_), before_.assign(x_);
    set_landmark();
    ceiling_ = kDivergenceFactor * std::max(problem_->y_norm, x_.residual_norm);
  }

  T scheduled_step() const { return A_.unit_step * problem_->steps[outcome_.num_steps]; }

  // z = x + step * gradient + momentum * (x - the x before).
  [[gnu::noinline]] void descend(View<const S> gradient, T step, View<S> z) const {
    for (Size c = 0; c < A_.channels; ++c) {
      S* out = z[c];
      for (Size j = 0; j < A_.n; ++j) out[j] = step * gradient[c][j];  // and not the padding
    }
    x_.add_to(z, A_.channels);
    if (!has_momentum()) return;
    const T momentum = problem_->momenta[outcome_.num_steps];
    for_each_difference<S>(x_, before_, A_.channels,
                           [&](Size c, Size j, S move) { z[c][j] += momentum * move; });
  }

  const Dictionary<S>& A_;
  const Problem<S>* problem_ = nullptr;
  Selector<S> selector_;
  Fitter<S> fitter_;
  Iterate<S> x_, next_;
  Rows<S> residual_, next_residual_;
  Outcome<S> outcome_;

 private:
  static constexpr T kDivergenceFactor = T(1e6);

  bool unmet() const { return x_.residual_norm > problem_->goal; }
  bool running() const {
    return awaits_start_ ||
           (outcome_.verdict == kRunning && unmet() && outcome_.num_steps < problem_->max_steps);
  }

  [[gnu::noinline]] void move_to_next() {
    std::swap(x_, next_);
    std::swap(residual_, next_residual_);
  }

  bool has_momentum() const { return problem_->momenta.size > 0; }

  // The state that a cycle will come back to.
  void set_landmark() {
    landmark_.assign(x_);
    before_landmark_.assign(before_);
    landmark_steps_ = outcome_.num_steps;
  }

  // Whether the next state is the one that had x and `before` after so many steps.
  [[gnu::noinline]] bool comes_back_to(const Iterate<S>& x, const Iterate<S>& before,
                                       Size steps) const {
    const Size period = std::lcm(problem_->steps.size, std::max<Size>(problem_->momenta.size, 1));
    return (outcome_.num_steps + 1 - steps) % period == 0 && same(next_, x) &&
           (!has_momentum() || same(x_, before));
  }

  // Whether the two differ by rounding at most, in what each term adds to Ax.
  [[gnu::noinline]] bool same(const Iterate<S>& a, const Iterate<S>& b) const {
    if (a.indices != b.indices) return false;
    if (a.is_fit && b.is_fit) return true;
    const auto term = [&](Size i, S value) { return modulus(A_.lengths[a.indices[i]] * value); };
    for (Size c = 0; c < A_.channels; ++c) {
      T top = 0;
      for (Size i = 0; i < a.size(); ++i) top = std::max(top, term(i, b.of(c)[i]));
      for (Size i = 0; i < a.size(); ++i) {
        if (!(term(i, a.of(c)[i] - b.of(c)[i]) <= 2 * kEpsilon<T> * top)) return false;
      }
    }
    return true;
  }

  Rows<S> z_;
  Row<const S*> gram_rows_;
  const Rules rules_;
  Iterate<S> best_, before_, landmark_, before_landmark_;
  Size landmark_steps_ = 0;
  T ceiling_ = 0;
  bool awaits_start_ = false;
};

}  // namespace jaxsparse
