// What the methods that add one atom in each step share.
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

}  // namespace jaxsparse
