// Orthogonal matching pursuit, as in `solvers/omp.py`.
#pragma once

#include "growing.h"

namespace jaxsparse {

template <class S>
class Omp final : public Growing<S> {
  using T = Real<S>;
  using Base = Growing<S>;
  using Base::A_, Base::basis_, Base::gains_, Base::outcome_, Base::problem_, Base::selector_;
  using Base::residual, Base::running, Base::taken;

 public:
  // It asks for up to `ahead` residuals at once, by guessing the atoms between them.
  [[gnu::noinline]] Omp(const Dictionary<S>& A, Size most_atoms, Size ahead)
      : Base(A, most_atoms, ahead),
        ahead_(ahead),
        pool_size_(ahead > 1 ? kPoolPerResidual * ahead : 0),
        pool_atoms_(pool_size_, A.m),
        pool_matches_(A.channels, pool_size_),
        pool_scores_(pool_size_),
        column_(most_atoms),
        correction_(most_atoms),
        z_(A.gram ? A.channels : 0, A.n),
        projections_(A.gram ? divide_up(A.n, kStrip<S>) : 0, most_atoms * kStrip<S>) {}

  void start(const Problem<S>& problem) override {
    Base::start(problem);
    guesses_.clear();
  }

  Size ask(View<S> vectors) override {
    const Size rows = running() ? (guesses_.size() + 1) * A_.channels : 0;
    copy_rows(residual(0), rows, A_.m, vectors);
    return rows;
  }

  void advance(View<S> correlations) override {
    for (size_t i = 0; running(); ++i) {
      const View<S> z = correlations.from(i * A_.channels);
      clear_on(z, A_.channels, outcome_.x.indices);
      const int32_t chosen = selector_.strongest(z);
      if (i < guesses_.size() && chosen == guesses_[i]) {
        this->accept(chosen, norm(residual(i + 1), A_.channels, A_.m));
        continue;
      }
      guesses_.clear();
      basis_.factor.size = taken();
      this->take(chosen, residual(i));
      if (ahead_ > 1 && running()) look_ahead(z);
      return;
    }
  }

  // Updates the correlations themselves, as `GramSpan` does. That has half the digits, so a solve
  // that ends short of both k and the tolerance starts again on A.
  void run_on_gram(View<const S> y_correlations) override {
    const Problem<S>& problem = *problem_;
    const T error = kEnergyError * problem.noise_floor() * problem.y_norm;
    T remaining = outcome_.residual_norm * outcome_.residual_norm;
    bool unsure = false;
    copy_rows(y_correlations, A_.channels, A_.n, z_);
    while (running()) {
      end_if_interrupted();
      const Size t = taken();
      const int32_t chosen = selector_.strongest(z_);
      const S* projections = projections_[chosen / kStrip<S>] + chosen % kStrip<S>;
      const T whole = A_.energies[chosen];
      T fresh = whole, fall = 0;
      for (Size i = 0; i < t; ++i) {
        column_[i] = conjugate(projections[i * kStrip<S>]);
        fresh -= squared(column_[i]);
      }
      const T length = std::sqrt(fresh), reciprocal = 1 / length;
      for (Size c = 0; c < A_.channels; ++c)
        fall += squared(gains_[c][t] = z_[c][chosen] * reciprocal);
      // Take the atom only if the residual before it was surely above the tolerance.
      unsure = !(fresh > kLeastFreshEnergy * whole &&
                 std::max(fall, remaining - error) > problem.goal * problem.goal &&
                 fall * fresh > squared(kCorrelationError * problem.noise_floor()));
      if (unsure) break;
      basis_.factor.append(column_.data(), length);
      remaining -= fall;
      this->accept(chosen, std::sqrt(std::max<T>(remaining, 0) + error));
      if (running()) add_direction(t, A_.gram[chosen], reciprocal);
    }
    unsure |= outcome_.verdict == kRunning && !this->unmet();
    unsure |= !refined_fit();
    if (unsure) outcome_.verdict = kStationary;
    if (unsure && this->unmet()) start(problem);
  }

 private:
  static constexpr Size kPoolPerResidual = 6;
  static constexpr T kLeastFreshEnergy = T(0.05);  // of an atom, that a Gram matrix can resolve
  static constexpr T kEnergyError = 64;            // in epsilons of the energy of y
  static constexpr T kCorrelationError = 16;       // in epsilons of the norm of y

  // Forms the atoms' projections on direction t, and takes their share out of the correlations.
  [[gnu::noinline]] void add_direction(Size t, const S* products, T reciprocal) {
    constexpr Size kAhead = 4;  // strips, since the products come from far out in the cache
    const Size n = A_.n, channels = A_.channels, strips = divide_up(n, kStrip<S>);
    const View<S> z = z_, gains = gains_.from(0, t), projections = projections_;
    const S *column = column_.data(), gain = *gains[0];
    // To and fro, so that each pass begins with what the last one left in the cache.
    const auto strip_of = [=](Size i) { return t % 2 ? strips - 1 - i : i; };
    for (Size i = -kAhead; i < strips; ++i) {
      if (i + kAhead < strips) prefetch(products + strip_of(i + kAhead) * kStrip<S>, kStrip<S>);
      if (i < 0) continue;
      const Size at = strip_of(i) * kStrip<S>, width = std::min(kStrip<S>, n - at);
      const View<S> directions = {projections[strip_of(i)], kStrip<S>};
      const auto write = [=](Size offset, Vector<S> rest) {
        store(directions[t] + offset, rest *= reciprocal);
        store(z[0] + at + offset, load(z[0] + at + offset) - times(gain, rest));
      };
      if (kStrip<S> > kBlock<S> && width <= kBlock<S>) {
        subtract_strip<kBlock<S>>(products + at, column, directions, t, 0, write);
      } else {
        subtract_strip<kStrip<S>>(products + at, column, directions, t, 0, write);
      }
      for (Size c = 1; c < channels; ++c) {
        subtract(z[c] + at, *gains[c], directions[t], width, z[c] + at);
      }
    }
  }

  // Runs ahead on the most promising atoms. The next pass over A then checks all those steps.
  [[gnu::noinline]] void look_ahead(View<S> z) {
    const Size steps = std::min(ahead_, std::min(problem_->k, problem_->max_steps) - taken()) - 1;
    if (steps < 1) return;
    clear_on(z, A_.channels, outcome_.x.indices);
    selector_.largest(z, pool_size_, pool_);
    const Size count = pool_.size();
    const Row<S*> atoms(count);
    for (Size i = 0; i < count; ++i) atoms[i] = pool_atoms_[i];
    A_.copy_atoms(pool_.data(), count, atoms.data());
    Support used;
    for (Size i = 0; i < std::min(steps, count); ++i) {
      for (Size c = 0; c < A_.channels; ++c) {
        std::fill_n(pool_matches_[c], pool_size_, S(0));
        dots(residual(i)[c], pool_atoms_, count, A_.m, pool_matches_[c]);
      }
      clear_on(pool_matches_, A_.channels, used);
      const int32_t best =
          strongest(scores_of<S>(pool_matches_, count, A_, pool_scores_.data()), count);
      if (!this->extend(atoms[best], pool_[best], residual(i), residual(i + 1))) return;
      used.push_back(best);
      guesses_.push_back(pool_[best]);
    }
  }

  bool refined_fit() {
    this->first_fit();
    bool accurate = true;
    for (Size c = 0; c < A_.channels; ++c) {
      accurate &= refine(this->atoms_.data(), basis_.factor, problem_->y[c], A_.m, outcome_.x.of(c),
                         column_.data(), correction_.data(), residual(0)[c]);
    }
    this->record_fit();
    return accurate;
  }

  const Size ahead_, pool_size_;
  Support guesses_, pool_;
  Rows<S> pool_atoms_, pool_matches_;
  Row<T> pool_scores_;
  Row<S> column_, correction_;
  Rows<S> z_;
  // <atom, direction>. A row has a strip of atoms, one direction after another.
  Rows<S> projections_;
};

}  // namespace jaxsparse
