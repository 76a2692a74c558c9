// Orthogonal matching pursuit, as in `solvers/omp.py`.
#pragma once

#include "growing.h"

namespace jaxsparse {

template <class T>
class Omp : public Growing<T> {
  using Base = Growing<T>;
  using Base::A_, Base::factor_, Base::outcome_, Base::problem_, Base::residuals_, Base::taken;

 public:
  // It asks for up to `rows` residuals at once, by guessing the atoms between them.
  Omp(const Dictionary<T>& A, Size most_atoms, Size rows)
      : Base(A, most_atoms, rows),
        rows_(rows),
        pool_size_(rows > 1 ? kPoolPerRow * rows : 0),
        pool_atoms_(pool_size_, A.m),
        pool_scores_(pool_size_),
        shadows_(A.gram ? divide_up(A.n, kStrip) : 0, most_atoms * kStrip) {}

  void start(const Problem<T>& problem) override {
    Base::start(problem);
    guesses_.clear();
  }

  Size ask(View<T> vectors) override {
    const Size count = this->running() ? guesses_.size() + 1 : 0;
    for (Size i = 0; i < count; ++i) std::copy_n(residuals_[i], A_.m, vectors[i]);
    return count;
  }

  void advance(View<T> z) override {
    for (size_t i = 0; this->running(); ++i) {
      clear_on(z[i], outcome_.x.indices);
      const int32_t chosen = strongest(z[i], A_.n);
      if (i < guesses_.size() && chosen == guesses_[i]) {
        this->accept(chosen, norm(residuals_[i + 1], A_.m));
        continue;
      }
      guesses_.clear();
      factor_.size = taken();
      this->take(chosen, residuals_[i]);
      z[i][chosen] = 0;
      if (rows_ > 1 && this->running()) look_ahead(z[i]);
      return;
    }
  }

  // Updates the correlations themselves, as `CorrelationBasis` does. That has half the digits, so
  // a solve that ends short of both k and the tolerance starts again on A.
  void run_on_gram(T* z) override {
    const Problem<T>& problem = *problem_;
    const T error = kEnergyError * problem.noise_floor() * problem.y_norm;
    T remaining = problem.y_norm * problem.y_norm;
    while (this->running()) {
      end_if_interrupted();
      const Size t = taken();
      const int32_t chosen = strongest(z, A_.n);
      T* column = this->column_.data();
      const T whole = A_.gram[chosen][chosen], match = z[chosen];
      T fresh = whole;
      for (Size i = 0; i < t; ++i) {
        column[i] = shadows_[chosen / kStrip][i * kStrip + chosen % kStrip];
        fresh -= column[i] * column[i];
      }
      const T length = std::sqrt(fresh), reciprocal = 1 / length;
      const T gain = this->gains_[t] = match * reciprocal;
      // Take the atom only if the residual before it was surely above the tolerance.
      if (!(fresh > kLeastFreshEnergy * whole &&
            std::max(gain * gain, remaining - error) > problem.goal * problem.goal &&
            std::abs(match) > kCorrelationError * problem.noise_floor())) {
        outcome_.verdict = kStationary;
        break;
      }
      factor_.append(column, length);
      remaining -= gain * gain;
      this->accept(chosen, std::sqrt(std::max<T>(remaining, 0) + error));
      if (!this->running()) break;
      add_shadows(t, A_.gram[chosen], column, reciprocal, gain, z);
    }
    if (outcome_.verdict == kRunning && !this->unmet()) outcome_.verdict = kStationary;
    if (!refined_fit()) outcome_.verdict = kStationary;
    if (outcome_.verdict == kStationary && this->unmet()) start(problem);
  }

 private:
  static constexpr Size kPoolPerRow = 6;
  static constexpr Size kStrip = 2 * kBlock<T>;
  static constexpr T kLeastFreshEnergy = T(0.05);  // of an atom, that a Gram matrix can resolve
  static constexpr T kEnergyError = 64;            // in epsilons of the energy of y
  static constexpr T kCorrelationError = 16;       // in epsilons of the norm of y

  // Forms the shadows of direction t, and takes their share out of the correlations.
  void add_shadows(Size t, const T* products, const T* column, T reciprocal, T gain, T* z) {
    const Size n = A_.n, strips = divide_up(n, kStrip);
    for (Size i = 0; i < strips; ++i) {
      // To and fro, so that each pass begins with what the last one left in the cache.
      const Size strip = t % 2 ? strips - 1 - i : i, at = strip * kStrip;
      T* shadows = shadows_[strip];
      const auto earlier = [=](Size j) { return shadows + j * kStrip; };
      const auto write = [=](Size offset, Vector<T> rest) {
        store(shadows + t * kStrip + offset, rest * reciprocal);
        store(z + at + offset, load(z + at + offset) - gain * (rest * reciprocal));
      };
      if (at + kBlock<T> < n) {
        subtract_strip<8>(products + at, column, earlier, t, write);
      } else {
        subtract_strip<4>(products + at, column, earlier, t, write);
      }
    }
  }

  // Runs ahead on the most promising atoms. The next pass over A then checks all those steps.
  void look_ahead(const T* z) {
    const Size steps = std::min(rows_, std::min(problem_->k, problem_->max_steps) - taken()) - 1;
    if (steps < 1) return;
    largest(z, A_.n, pool_size_, pool_);
    const auto atom = [&](Size i) { return pool_atoms_[i]; };
    const Size count = pool_.size();
    A_.copy_atoms(pool_.data(), count, atom);
    Support used;
    for (Size i = 0; i < std::min(steps, count); ++i) {
      std::fill_n(pool_scores_.data(), pool_size_, T(0));
      dots(residuals_[i], atom, count, A_.m, pool_scores_.data());
      clear_on(pool_scores_.data(), used);
      const int32_t best = strongest(pool_scores_.data(), count);
      if (!this->extend(atom(best), pool_[best], residuals_[i], residuals_[i + 1])) return;
      used.push_back(best);
      guesses_.push_back(pool_[best]);
    }
  }

  bool refined_fit() {
    const T* const* atoms = this->first_fit();
    const auto solve = [&](const T* vector, T* out) {
      dots(vector, [atoms](Size i) { return atoms[i]; }, taken(), A_.m, this->column_.data());
      factor_.solve(this->column_.data(), out);
    };
    const bool accurate = refine(atoms, taken(), problem_->y.data(), A_.m, solve, this->x_.data(),
                                 this->again_.data(), residuals_[0]);
    this->record_fit();
    return accurate;
  }

  const Size rows_, pool_size_;
  Support guesses_, pool_;
  Rows<T> pool_atoms_;
  Row<T> pool_scores_;
  // The atoms' coordinates in the basis. A row has a strip of atoms, one direction after another.
  Rows<T> shadows_;
};

}  // namespace jaxsparse
