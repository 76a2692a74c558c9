// The loop of the methods that keep k atoms and exchange some in each step, as in `engine/loop.py`.
#pragma once

#include <numeric>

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
    const bool moved = !comes_back_to(x_, before_, outcome_.num_steps);
    const bool cycles = comes_back_to(landmark_, before_landmark_, landmark_steps_);
    const bool finite = std::isfinite(next_.residual_norm);
    Status& verdict = outcome_.verdict;
    if (verdict == kRunning && (!moved || cycles)) verdict = kStationary;
    if (!finite || next_.residual_norm > ceiling_) verdict = kDiverged;
    if (!moved || !finite) return;
    if (has_momentum()) before_ = x_;
    move_to_next();
    if (x_.residual_norm < best_.residual_norm) best_ = x_;
    const uint32_t steps = ++outcome_.num_steps;
    if ((steps & (steps - 1)) == 0) set_landmark();
  }

  const Outcome<T>& outcome() final {
    if (outcome_.verdict == kRunning && !unmet()) outcome_.verdict = kStationary;
    const Iterate<T>& answer = rules_.keep_best ? best_ : x_;
    if (outcome_.verdict == kStationary && !may_end_at(answer)) outcome_.verdict = kInaccurate;
    outcome_.x = answer;
    outcome_.residual_norm = answer.residual_norm;
    return outcome_;
  }

 protected:
  // Sets `next_` and its residual from the correlations z of `x_`'s residual.
  virtual void step(T* z) = 0;

  // Whether the method may end at x, once it has stalled or cycles.
  virtual bool may_end_at(const Sparse<T>&) { return true; }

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

  void stay() {
    next_ = x_;
    std::copy_n(residual_.data(), A_.m, next_residual_.data());
  }

  T scheduled_step() const { return A_.unit_step * problem_->steps[outcome_.num_steps]; }

  // z = x + step * gradient + momentum * (x - the x before).
  void descend(const T* gradient, T step, T* z) const {
    for (Size j = 0; j < A_.n; ++j) z[j] = step * gradient[j];
    x_.add_to(z);
    if (!has_momentum()) return;
    const T momentum = problem_->momenta[outcome_.num_steps];
    for (Size i = 0, j = 0; i < x_.size() || j < before_.size();) {
      const int32_t now = i < x_.size() ? x_.indices[i] : A_.n;
      const int32_t then = j < before_.size() ? before_.indices[j] : A_.n;
      const T move = (now <= then ? x_.values[i++] : 0) - (then <= now ? before_.values[j++] : 0);
      z[std::min(now, then)] += momentum * move;
    }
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
    best_ = before_ = x_;
    set_landmark();
    ceiling_ = kDivergenceFactor * std::max(problem_->y_norm, x_.residual_norm);
  }

  bool has_momentum() const { return problem_->momenta.size > 0; }

  // The state that a cycle will come back to.
  void set_landmark() {
    landmark_ = x_;
    before_landmark_ = before_;
    landmark_steps_ = outcome_.num_steps;
  }

  // Whether the next state is the one that had x and `before` after so many steps.
  bool comes_back_to(const Iterate<T>& x, const Iterate<T>& before, Size steps) const {
    const Size period = std::lcm(problem_->steps.size, std::max<Size>(problem_->momenta.size, 1));
    return (outcome_.num_steps + 1 - steps) % period == 0 && same(next_, x) &&
           (!has_momentum() || same(x_, before));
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
  Iterate<T> best_, before_, landmark_, before_landmark_;
  Size landmark_steps_ = 0;
  T ceiling_ = 0;
  bool awaits_start_ = false;
};

}  // namespace jaxsparse
