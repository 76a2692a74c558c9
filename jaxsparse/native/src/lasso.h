// When the lasso and basis pursuit stop, and with what, as in `solvers/convex/exact.py`.
#pragma once

#include "convex.h"

namespace jaxsparse {

template <class T>
class Lasso final : public Convex<T> {
  using Base = Convex<T>;
  using Base::A_, Base::active_, Base::outcome_, Base::problem_, Base::weights_;

 public:
  using Base::Base;

  void start(const Problem<T>& problem) override {
    this->begin(problem);
    this->set_weights(problem.y_scale, 1);
    if (!problem.x0.data || !(problem.y_norm > 0)) return;
    T* x0 = this->promise_.data();
    for (Size j = 0; j < A_.n; ++j) {
      const bool allowed = A_.scale[j] > 0 && this->pull(problem.x0[0][j]) > 0;
      x0[j] = allowed ? problem.x0[0][j] / problem.y_scale / A_.scale[j] : 0;
    }
    Support support;
    largest(x0, A_.n, active_.capacity(), support);
    const T* const* atoms = this->held_.hold(support);
    for (size_t i = 0; i < support.size(); ++i) {
      const int32_t j = support[i];
      const bool keeps_sign = A_.nonnegative || weights_[j] > 0;
      active_.take(j, atoms[i], x0[j], keeps_sign ? std::copysign(T(1), x0[j]) : 0);
    }
    const T cost = this->cost(active_.indices, active_.values);
    const bool beats_zero =
        squared(this->residual_norm()) / 2 + cost <= squared(problem.y_norm) / 2;
    if (!beats_zero) this->begin(problem);
  }

  const Outcome<T>& outcome() override { return outcome_; }

 private:
  void judge(const T* c) override {
    const Outcome<T> best = outcome_;
    this->take_iterate(false, 4 * kEpsilon<T>);
    const T objective =
        squared(outcome_.residual_norm) / 2 + this->cost(outcome_.x.indices, outcome_.x.values);
    this->score(objective);
    const bool stationary = this->is_stationary(c), optimal = stationary && is_resolved(objective);
    if (!optimal && this->idle_steps_ > 0 && outcome_.num_steps > 0) outcome_ = best;
    if (stationary || this->idle_steps_ >= Base::kPatience) outcome_.verdict = kInaccurate;
    if (optimal) outcome_.verdict = kConverged;
  }

  bool is_resolved(T objective) const {
    constexpr T kOrdinaryX = 8, kDrift = 32;
    const T size = this->x_norm(), error = this->slack();
    T in_weights = 0;
    for (Size i = 0; i < outcome_.x.size(); ++i) {
      in_weights +=
          squared(std::min(error, weights_[outcome_.x.indices[i]]) * outcome_.x.values[i]);
    }
    const T in_fit = error * std::max<T>(size - kOrdinaryX * problem_->y_norm, 0);
    const T doubt =
        squared(this->drift() + kEpsilon<T> * size) / 2 + std::sqrt(in_weights) + in_fit;
    return doubt <= this->most_doubt() * objective + squared(kDrift * problem_->noise_floor()) / 2;
  }
};

template <class T>
class BasisPursuit final : public Convex<T> {
  using Base = Convex<T>;
  using Base::A_, Base::active_, Base::level_, Base::outcome_, Base::problem_, Base::weights_;

 public:
  using Base::Base;

  void start(const Problem<T>& problem) override {
    sigma_ = problem.sigma / problem.y_scale;
    this->rows_ = sigma_ == 0 ? A_.row_weights.data : nullptr;
    this->begin(problem);
    y_norm_ = this->residual_norm();
    floor_ = kRankCutoff * kEpsilon<T> * y_norm_;
    low_ = 0;
    high_ = Base::kInfinity;
    T top = 0, largest = 0;
    for (Size j = 0; j < A_.n; ++j) top = std::max(top, problem.weights[j]);
    top = top > 0 ? top : 1;
    for (Size j = 0; j < A_.n; ++j) {
      largest = std::max(largest, problem.weights[j] / top * A_.scale[j]);
    }
    this->set_weights(top, largest > 0 ? largest : 1);
    if (norm(problem.y[0], A_.m) <= sigma_) outcome_.verdict = kConverged, this->ended_ = true;
  }

  const Outcome<T>& outcome() override {
    const bool converged = outcome_.verdict == kConverged, stuck = outcome_.verdict == kStationary;
    const bool at_limit = (converged && sigma_ <= floor_) || stuck;
    if (at_limit) move_to_the_limit();
    this->take_iterate();

    const T size = this->x_norm(), r_norm = this->residual_norm(), doubt = this->most_doubt();
    const T true_norm = norm(this->true_residual_.data(), A_.m);
    const T cost = level_ * this->cost(outcome_.x.indices, outcome_.x.values);
    const T miss =
        (at_limit ? true_norm : this->drift() + std::abs(r_norm - sigma_)) + kEpsilon<T> * size;
    const bool feasible = true_norm <= sigma_ * (1 + problem_->gap_tol) + 4 * floor_;
    const bool resolved = cost == 0 || r_norm * miss <= doubt * cost;
    const bool fits = this->slack() * size <= doubt * r_norm * r_norm && true_norm <= 2 * y_norm_;
    const bool plain = sigma_ == 0 && !A_.nonnegative;
    if ((converged && !(feasible && resolved)) || (stuck && !(fits && plain))) {
      outcome_.verdict = kInaccurate;
    }
    return outcome_;
  }

 private:
  static constexpr T kFall = 8;

  void judge(const T* c) override {
    if (outcome_.num_steps == 0) return set_first_level(c);
    const T size = this->residual_norm();
    const T cost = level_ * this->cost(active_.indices, active_.values);
    this->score(size * size / 2 + cost);
    if (!this->is_stationary(c)) {
      if (this->idle_steps_ >= Base::kPatience) outcome_.verdict = kInaccurate;
      return;
    }
    const auto [inside, misfit] = active_.project(active_.residual.data());
    const T near = problem_->gap_tol / 2 * std::fmin(sigma_, cost / sigma_) + 2 * this->slack();
    const bool on_bound = std::abs(size - sigma_) <= near || low_ >= (1 - 8 * kEpsilon<T>)*high_;
    const bool above = size > sigma_, costless = cost == 0 && !above;
    if (sigma_ <= floor_ ? misfit <= floor_ && fit_keeps_signs() : on_bound || costless) {
      outcome_.verdict = kConverged;
    } else if (above && level_ <= this->slack()) {
      outcome_.verdict = kStationary;
    } else {
      (above ? high_ : low_) = level_;
      const T room = std::sqrt(std::max<T>((sigma_ - misfit) * (sigma_ + misfit), 0));
      const T aim = level_ * std::fmax(room / inside, 1 / kFall);
      const T between =
          high_ < Base::kInfinity ? std::sqrt(low_) * std::sqrt(high_) : kFall * level_;
      level_ = low_ < aim && aim < high_ ? aim : between;
      this->forget_progress();
    }
  }

  void set_first_level(const T* c) {
    T peak = 0;
    for (Size j = 0; j < A_.n; ++j) {
      if (weights_[j] > 0) peak = std::max(peak, this->pull(c[j]) / weights_[j]);
    }
    level_ = (peak > 0 ? peak : problem_->y_norm) / kFall;
  }

  T noise(Size slot) const { return floor_ / 4 * active_.sensitivity(slot); }

  // The residual must just have been projected.
  bool fit_keeps_signs() const {
    for (Size i = 0; i < active_.size(); ++i) {
      if (!(active_.signs[i] * (active_.values[i] + active_.move()[i]) >= -noise(i))) return false;
    }
    return true;
  }

  // The least-squares fit on the set, less the atoms whose coefficients vanish in it.
  void move_to_the_limit() {
    const auto fit = [&](const T* residual) {
      active_.project(residual);
      active_.shift(1);
    };
    fit(active_.residual.data());
    for (int pass = 0; pass < 2; ++pass) {
      this->take_iterate(true);
      fit(this->true_residual_.data());
      while (pass == 0 && active_.size() > 0) {
        std::pair<T, Size> slightest = {Base::kInfinity, 0};
        for (Size i = 0; i < active_.size(); ++i) {
          slightest = std::min(slightest, {std::abs(active_.values[i]) / noise(i), i});
        }
        if (!(slightest.first <= 1)) break;
        active_.drop_from_fit(slightest.second);
      }
    }
  }

  T sigma_ = 0;
  T y_norm_ = 0;          // on the weighted rows
  T floor_ = 0;           // a residual that counts as 0
  T low_ = 0, high_ = 0;  // levels at which the residual was below sigma, and above it
};

}  // namespace jaxsparse
