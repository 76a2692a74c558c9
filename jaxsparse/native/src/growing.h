// Methods that add one atom in each step: `solvers/omp.py` and `solvers/ols.py`.
#pragma once

#include "least_squares.h"
#include "problem.h"

namespace jaxsparse {

// Keeps an orthonormal basis of the atoms taken, as `SignalBasis` does.
template <class T>
class Growing : public Pursuit<T> {
 public:
  Growing(const Dictionary<T>& A, Size most_atoms, Size residuals)
      : A_(A),
        residuals_(residuals, A.m),
        basis_(most_atoms, A.m),
        factor_(most_atoms),
        gains_(most_atoms),
        x_(most_atoms),
        column_(most_atoms),
        again_(most_atoms),
        spare_(A.m) {}

  void start(const Problem<T>& problem) override {
    problem_ = &problem;
    outcome_.x.clear();
    outcome_.residual_norm = problem.y_norm;
    outcome_.verdict = problem.k == 0 ? kSparsityReached : kRunning;
    factor_.size = 0;
    fitted_ = false;
    std::copy_n(problem.y.data(), A_.m, residuals_[0]);
  }

  void run_on_gram(T*) override {}

  const Outcome<T>& outcome() override {
    if (!fitted_) {
      // A running residual can meet a tolerance that the true one misses by rounding.
      if (outcome_.verdict == kRunning && !unmet()) outcome_.verdict = kStationary;
      const T* const* atoms = first_fit();
      subtract_rows(
          problem_->y.data(), x_.data(), [atoms](Size i) { return atoms[i]; }, taken(), A_.m,
          residuals_[0]);
      record_fit();
    }
    return outcome_;
  }

 protected:
  Size taken() const { return outcome_.x.size(); }
  bool unmet() const { return outcome_.residual_norm > problem_->goal; }
  bool running() const {
    return !fitted_ && outcome_.verdict == kRunning && unmet() && taken() < problem_->max_steps;
  }

  // Takes the part in the span out of `vector`, and gives its coordinates.
  void split(const T* vector, T* coordinates, T* rest) const {
    const auto direction = [&](Size i) { return basis_[i]; };
    dots(vector, direction, factor_.size, A_.m, coordinates);
    subtract_rows(vector, coordinates, direction, factor_.size, A_.m, rest);
  }

  // Adds an atom to the basis, if that surely lowers the residual from `before` to `after`.
  bool extend(const T* atom, int32_t index, const T* before, T* after) {
    const Size t = factor_.size, m = A_.m;
    T* fresh = basis_[t];
    split(atom, column_.data(), fresh);
    // One pass loses orthogonality only when most of the atom cancels, and two are enough.
    if (2 * energy(fresh, m) < energy(atom, m)) {
      split(fresh, again_.data(), fresh);
      for (Size i = 0; i < t; ++i) column_[i] += again_[i];
      split(before, again_.data(), after);
      before = after;
    }
    const T length = norm(fresh, m), reciprocal = 1 / length;
    if (!(length > kRankCutoff * kEpsilon<T> * A_.lengths[index])) return false;
    for (Size at = 0; at < m; ++at) fresh[at] *= reciprocal;
    gains_[t] = dot(fresh, before, m);
    if (!(std::abs(gains_[t]) > problem_->noise_floor())) return false;
    subtract(before, gains_[t], fresh, m, after);
    factor_.append(column_.data(), length);
    return true;
  }

  void accept(int32_t index, T residual_norm) {
    outcome_.x.indices.push_back(index);
    outcome_.residual_norm = residual_norm;
    if (taken() >= problem_->k) outcome_.verdict = kSparsityReached;
  }

  // A whole step, from the residual `before`.
  void take(int32_t index, const T* before) {
    if (extend(A_.atom(index, spare_.data()), index, before, residuals_[0])) {
      accept(index, norm(residuals_[0], A_.m));
    } else {
      outcome_.verdict = kStationary;
    }
  }

  // Solves for the coefficients, and gives the atoms. They may take the place of the basis.
  const T* const* first_fit() {
    const Support& support = outcome_.x.indices;
    factor_.size = taken();
    factor_.solve_upper(gains_.data(), x_.data());
    if (!A_.atoms) A_.copy_atoms(support.data(), taken(), [&](Size i) { return basis_[i]; });
    atoms_.resize(taken());
    for (Size i = 0; i < taken(); ++i) atoms_[i] = A_.atoms ? A_.atoms[support[i]] : basis_[i];
    return atoms_.data();
  }

  void record_fit() {
    outcome_.x.values.assign(x_.data(), x_.data() + taken());
    outcome_.residual_norm = norm(residuals_[0], A_.m);
    outcome_.num_steps = int32_t(taken());
    fitted_ = true;
  }

  const Dictionary<T>& A_;
  const Problem<T>* problem_ = nullptr;
  Outcome<T> outcome_;
  bool fitted_ = false;
  Rows<T> residuals_, basis_;
  Factor<T> factor_;
  Row<T> gains_, x_, column_, again_, spare_;
  std::vector<const T*> atoms_;
};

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

// Tracks each atom's energy outside the span by subtraction, with a bound on the error.
template <class T>
class Ols : public Growing<T> {
  using Base = Growing<T>;
  using Base::A_, Base::residuals_, Base::taken;

 public:
  Ols(const Dictionary<T>& A, Size most_atoms)
      : Base(A, most_atoms, 1), energies_(A.n), errors_(A.n), hopes_(A.n) {}

  void start(const Problem<T>& problem) override {
    Base::start(problem);
    for (Size j = 0; j < A_.n; ++j) {
      const T whole = A_.lengths[j] * A_.lengths[j];
      energies_[j] = A_.scale[j] > 0 ? whole : kInside;
      errors_[j] = kRounding * whole;
    }
  }

  Size ask(View<T> vectors) override {
    if (!this->running()) return 0;
    // Rounding that lies inside the span would make its nearest atoms look best.
    this->split(residuals_[0], this->again_.data(), residuals_[0]);
    std::copy_n(residuals_[0], A_.m, vectors[0]);
    if (taken() == 0) return 1;
    std::copy_n(this->basis_[taken() - 1], A_.m, vectors[1]);
    return 2;
  }

  void advance(View<T> correlations) override {
    T* z = correlations[0];
    if (taken() > 0) {
      const T* shadows = correlations[1];
      for (Size j = 0; j < A_.n; ++j) {
        energies_[j] -= shadows[j] * shadows[j];
        errors_[j] += kRounding * A_.lengths[j] * std::abs(shadows[j]);
      }
    }
    clear_on(z, this->outcome_.x.indices);
    for (Size j = 0; j < A_.n; ++j) hopes_[j] = best_case(j, z[j]);
    int32_t best = strongest(hopes_.data(), A_.n);
    while (hopes_[best] > 0 && errors_[best] > std::sqrt(kEpsilon<T>) * energies_[best]) {
      measure(best);
      hopes_[best] = best_case(best, z[best]);
      best = strongest(hopes_.data(), A_.n);
    }
    this->take(best, residuals_[0]);
  }

 private:
  static constexpr T kRounding = 4 * kEpsilon<T>;  // of a correlation between unit vectors
  static constexpr T kInside = std::numeric_limits<T>::infinity();

  T cutoff(Size j) const {
    const T length = kRankCutoff * kEpsilon<T> * A_.lengths[j];
    return length * length;
  }

  T best_case(Size j, T correlation) const {
    return std::abs(correlation) / std::sqrt(kLarger(energies_[j] - errors_[j], cutoff(j)));
  }

  void measure(int32_t j) {
    end_if_interrupted();
    T* rest = this->spare_.data();
    this->split(A_.atom(j, rest), this->again_.data(), rest);
    this->split(rest, this->again_.data(), rest);
    const T fresh = energy(rest, A_.m);
    energies_[j] = fresh <= cutoff(j) ? kInside : fresh;
    errors_[j] = 0;
  }

  Row<T> energies_, errors_, hopes_;
};

}  // namespace jaxsparse
