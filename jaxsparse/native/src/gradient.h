// The gradient of a least-squares fit in A and y, as `engine/optimality.py` defines it.
//
// With B the unit atoms, P their pseudo-inverse, z = Py and w the gradient in z, that in y is
// v = P'w, and that in B is r(Pv)' - vz'. On dependent atoms it has two more terms (Golub and
// Pereyra 1973). JAX's cotangents are the conjugates of gradients.
#pragma once

#include "grid.h"
#include "least_squares.h"

namespace jaxsparse {

template <class S>
struct Pullback : Shape {
  bool normalize, nonnegative;
  OnGrid<const S> A, y, values, of_values;
  OnGrid<const Real<S>> of_residual_norm;
  OnGrid<const int32_t> indices;
  OnGrid<const bool> mask, observed;
  OnGrid<S> of_A, of_y;
};

// The gradient of one channel. That in the column of slot i is the sum over the terms of
// weights[term][i] * vectors[term], and then along[i] times its own unit atom.
template <class S>
struct FitGradient {
  enum Term { kOfY, kResidual, kOfNorm, kDual, kTerms };

  Support support;
  Rows<S> vectors, weights, atoms;  // `atoms` only where they are dependent
  Row<S> along{0};
  Size terms = 0;
};

template <class S>
class FitDifferentiator {
  using T = Real<S>;
  using Gradient = FitGradient<S>;

 public:
  FitDifferentiator(const Pullback<S>& call, const Dictionary<S>& A, Size matrix, Size most_atoms)
      : call_(call),
        A_(A),
        matrix_(matrix),
        most_atoms_(most_atoms),
        store_(most_atoms, A.m),
        slots_(5, most_atoms),
        spare_(2, A.m),
        atoms_(most_atoms),
        lengths_(most_atoms),
        factor_(std::min(most_atoms, A.m)) {}

  [[gnu::noinline]] void differentiate(Size signal, Size channel, Gradient& out) {
    const auto own = [&](const auto& array, Size width) {
      return array.at(matrix_, signal) + channel * width;
    };
    if (!out.vectors) out.vectors = Rows<S>(Gradient::kTerms, A_.m);
    if (!out.weights) out.weights = Rows<S>(Gradient::kTerms, most_atoms_);
    const Size m = A_.m, slots = call_.slots;
    S *y = spare_[0], *z = slots_[0], *w = slots_[1], *u = out.weights[Gradient::kResidual];
    std::copy_n(own(call_.y, m), m, y);
    const T y_scale = power_of_two_near(peak_of(y, m));
    for (Size at = 0; at < m; ++at) y[at] /= y_scale;

    out.support.clear();
    for (Size i = 0; i < slots; ++i) {
      const S value = own(call_.values, slots)[i];
      const int32_t index = own(call_.indices, slots)[i];
      if (!own(call_.mask, slots)[i] || (call_.nonnegative && value == S(0))) continue;
      if (index < 0 || index >= A_.n) throw std::invalid_argument("an index is out of range");
      z[out.support.size()] = value;
      w[out.support.size()] = conjugate(own(call_.of_values, slots)[i]);
      out.support.push_back(index);
    }
    count_ = out.support.size();
    gather(out.support, call_.observed ? call_.observed.at(matrix_, signal) : nullptr);
    for (Size i = 0; i < count_; ++i) {
      out.weights[Gradient::kOfNorm][i] = -conjugate(z[i]);
      z[i] = z[i] / y_scale * lengths_[i];
      w[i] /= lengths_[i];
    }

    // The norm of the residual moves with y and A, and with x.
    S *of_norm = out.vectors[Gradient::kOfNorm], *v = out.vectors[Gradient::kOfY];
    const T weight = call_.of_residual_norm ? *own(call_.of_residual_norm, 1) : 0;
    std::fill_n(of_norm, m, S(0));
    if (weight != 0) {
      subtract_rows(y, z, atoms_.data(), count_, m, of_norm);
      const T size = norm(of_norm, m);
      for (Size at = 0; at < m; ++at) of_norm[at] *= size == 0 ? 0 : weight / size;
      dots(of_norm, atoms_.data(), count_, m, u);
      for (Size i = 0; i < count_; ++i) w[i] -= u[i];
    }
    const T w_scale = power_of_two_near(peak_of(w, count_));
    for (Size i = 0; i < count_; ++i) w[i] /= w_scale;

    out.atoms = {};
    out.terms = weight != 0 ? Gradient::kDual : Gradient::kOfNorm;
    if (!by_cholesky(out)) by_least_norm(out);
    for (Size i = 0; i < count_; ++i) {
      const T unit = y_scale / lengths_[i];
      out.weights[Gradient::kOfY][i] = -conjugate(z[i]) * unit;
      u[i] = conjugate(u[i]) * unit * w_scale;
      if (!out.atoms) continue;
      out.weights[Gradient::kDual][i] *= unit * w_scale;
      out.along[i] *= unit * w_scale;
    }
    for (Size at = 0; at < m; ++at) {
      v[at] *= w_scale;
      own(call_.of_y, m)[at] = conjugate(v[at] + of_norm[at]);
    }
  }

 private:
  // Sets the unit atoms on the observed rows, and the lengths of their columns.
  void gather(const Support& support, const bool* observed) {
    const bool copies = observed || !A_.atoms;
    for (Size i = 0; i < count_; ++i) {
      atoms_[i] = copies ? store_[i] : A_.atoms[support[i]];
      lengths_[i] = A_.norms[support[i]];
    }
    if (copies) A_.copy_atoms(support.data(), count_, atoms_.data());
    for (Size i = 0; i < count_; ++i) {
      if (observed) {
        for (Size at = 0; at < A_.m; ++at) atoms_[i][at] = observed[at] ? atoms_[i][at] : 0;
        const T left = norm(atoms_[i], A_.m);
        if (left > 0) scale_row(1 / left, atoms_[i], A_.m, atoms_[i]);
        lengths_[i] *= left;
      }
      if (!(lengths_[i] > 0)) lengths_[i] = 1;
    }
  }

  // Each of these two sets z, the residual, v and Pv.

  [[gnu::noinline]] bool by_cholesky(Gradient& out) {
    constexpr int kMostPasses = 4;
    const Size m = A_.m;
    S *w = slots_[1], *side = slots_[2], *correction = slots_[3];
    S *u = out.weights[Gradient::kResidual], *v = out.vectors[Gradient::kOfY];
    if (count_ > m) return false;
    gram_of(atoms_.data(), count_, m, factor_.entries());
    if (!factor_.decompose(count_) || !refine(atoms_.data(), factor_, spare_[0], m, slots_[0], side,
                                              correction, out.vectors[Gradient::kResidual])) {
      return false;
    }
    std::fill_n(u, round_up(count_, kBlock<S>), S(0));
    std::fill_n(v, m, S(0));
    std::copy_n(w, count_, side);
    for (int pass = 0; pass < kMostPasses; ++pass) {
      factor_.solve(side, correction);
      scale_row(T(-1), correction, count_, correction);
      subtract(u, S(1), correction, count_, u);
      subtract_rows(v, correction, atoms_.data(), count_, m, v);
      if (!(energy(correction, count_) > kEpsilon<T> * energy(u, count_))) return true;
      dots(v, atoms_.data(), count_, m, side);
      for (Size i = 0; i < count_; ++i) side[i] = w[i] - side[i];
    }
    return false;
  }

  [[gnu::noinline]] void by_least_norm(Gradient& out) {
    const Size m = A_.m;
    S *y = spare_[0], *z = slots_[0], *w = slots_[1], *seen = slots_[2];
    S *v = out.vectors[Gradient::kOfY], *idle = out.weights[Gradient::kDual];
    const T longest = peak_of(lengths_.data(), count_);
    const Rows<S> adjoint(m, count_);
    out.atoms = Rows<S>(count_, m);
    out.along = Row<S>(count_);
    out.terms = Gradient::kTerms;
    for (Size i = 0; i < count_; ++i) {
      // Without `normalize`, the least norm is that of the coefficients on the columns as given.
      const T share = call_.normalize ? 1 : lengths_[i] / longest;
      scale_row(share, atoms_[i], m, out.atoms[i]);
      for (Size at = 0; at < m; ++at) adjoint[at][i] = conjugate(out.atoms[i][at]);
      lengths_[i] /= share, w[i] *= share;
    }
    fit_of_least_norm<S>(out.atoms, nullptr, count_, y, m, z);
    subtract_rows(y, z, out.atoms, count_, m, out.vectors[Gradient::kResidual]);
    fit_of_least_norm<S>(adjoint, nullptr, m, w, count_, v);
    fit_of_least_norm<S>(out.atoms, nullptr, count_, v, m, out.weights[Gradient::kResidual]);
    fit_of_least_norm<S>(adjoint, nullptr, m, z, count_, out.vectors[Gradient::kDual]);
    dots(v, out.atoms, count_, m, seen);
    for (Size i = 0; i < count_; ++i) {
      idle[i] = conjugate(w[i] - seen[i]);  // the part of w along moves that leave Bz alone
      if (call_.normalize) out.along[i] = -2 * std::real(idle[i] * z[i]);
    }
  }

  const Pullback<S>& call_;
  const Dictionary<S>& A_;
  const Size matrix_, most_atoms_;
  Size count_ = 0;
  Rows<S> store_, slots_, spare_;
  Row<S*> atoms_;
  Row<T> lengths_;
  Factor<S> factor_;
};

template <class S>
[[gnu::noinline]] void pull_back_matrix(const Team& team, const Pullback<S>& call, Size matrix) {
  constexpr Size kFitsAtOnce = 256;
  constexpr double kMostCopyBytes = 512 << 20;
  const Size m = call.m, n = call.n, fits = call.signals * call.channels;
  Size most_atoms = 1, total = 0;
  for (Size i = 0; i < fits; ++i) {
    const bool* mask = call.mask.at(matrix, i / call.channels) + i % call.channels * call.slots;
    const Size used = std::count(mask, mask + call.slots, true);
    most_atoms = std::max(most_atoms, used), total += used;
  }
  Dictionary<S> A(team, {call.A.at(matrix, 0), n}, m, n, true, {1, false, nullptr});
  if (4 * total >= n && double(m) * n * sizeof(S) <= kMostCopyBytes) A.store_atoms();

  // The sums are formed in the order of the signals, so that threads do not change their rounding.
  const Rows<S> sums(call.of_A ? std::min(total, n) : 0, m);
  const Row<S*> sum_of(n);
  Support used;
  const auto gradients = std::make_unique<FitGradient<S>[]>(std::min(fits, kFitsAtOnce));
  for (Size first = 0; first < fits; first += kFitsAtOnce) {
    const Size count = std::min(kFitsAtOnce, fits - first);
    const bool shared = repays_a_thread(double(count) * most_atoms * (most_atoms + 16) * m);
    team.share(count, shared, [&](Team::Queue& queue) {
      FitDifferentiator<S> differentiator(call, A, matrix, most_atoms);
      while (const auto item = queue.next()) {
        const Size fit = first + *item;
        differentiator.differentiate(fit / call.channels, fit % call.channels, gradients[*item]);
      }
    });
    for (Size fit = 0; call.of_A && fit < count; ++fit) {
      const FitGradient<S>& found = gradients[fit];
      for (size_t i = 0; i < found.support.size(); ++i) {
        S*& sum = sum_of[found.support[i]];
        if (!sum) sum = sums[used.size()], used.push_back(found.support[i]);
        S weights[FitGradient<S>::kTerms];
        for (Size term = 0; term < found.terms; ++term) weights[term] = -found.weights[term][i];
        subtract_rows(sum, weights, found.vectors, found.terms, m, sum);
        if (found.atoms) subtract(sum, -found.along[i], found.atoms[i], m, sum);
      }
    }
  }
  sort(used);
  for (Size at = 0; call.of_A && at < m; ++at) {
    S* row = call.of_A.at(matrix, 0) + at * n;
    std::fill_n(row, n, S(0));
    for (const int32_t j : used) row[j] = conjugate(sum_of[j][at]);
  }
}

template <class S>
void pull_back(const Team& team, const Pullback<S>& call) {
  team.for_each(call.matrices, repays_a_thread(4. * call.matrices * call.m * call.n),
                [&](Size matrix) { pull_back_matrix(team, call, matrix); });
}

}  // namespace jaxsparse
