// Least squares on a support: by Cholesky where that is accurate, and else by `least_norm.h`.
#pragma once

#include "held_atoms.h"
#include "least_norm.h"
#include "sparse.h"

namespace jaxsparse {

// Improves x by fitting its residual, and says whether that reached working precision. `solve`
// fits a vector roughly. Each pass shrinks the error by the relative size of the first correction.
template <class S, class Solve>
bool refine(RowList<S> atoms, Size count, const S* y, Size m, Solve solve, S* x, S* correction,
            S* residual) {
  using T = Real<S>;
  constexpr int kMostPasses = 3;
  constexpr T kLost = 64 * kEpsilon<T>;
  subtract_rows(y, x, atoms, count, m, residual);
  for (int pass = 0; pass < kMostPasses; ++pass) {
    solve(residual, correction);
    T moved = 0, whole = 0;
    for (Size i = 0; i < count; ++i) {
      moved += squared(correction[i]);
      whole += squared(x[i]);
      x[i] += correction[i];
    }
    const bool accurate = moved <= kEpsilon<T> * whole;
    // A large residual is spared another pass if the correction would be lost in it.
    if (accurate && moved <= kLost * kLost * energy(residual, m)) return true;
    subtract_rows(y, x, atoms, count, m, residual);
    if (accurate) return true;
  }
  return false;
}

// The same by the factor of the atoms' Gram matrix. `side` and `correction` are work space.
template <class S>
[[gnu::noinline]] bool refine(RowList<S> atoms, Factor<S>& factor, const S* y, Size m, S* x,
                              S* side, S* correction, S* residual) {
  const auto solve = [&](const S* vector, S* out) {
    dots(vector, atoms, factor.size, m, side);
    factor.solve(side, out);
  };
  return refine(atoms, factor.size, y, m, solve, x, correction, residual);
}

// Fits one y on one support after another, and updates its factor where few atoms change.
// y and the residual have a row for each channel.
template <class S>
class Fitter {
  using T = Real<S>;

 public:
  [[gnu::noinline]] Fitter(const Dictionary<S>& A, Size capacity)
      : A_(A),
        capacity_(capacity),
        held_(A, capacity),
        factor_(std::min(capacity, A.m)),
        matches_(A.channels, A.n),
        ordered_(capacity),
        x_(capacity),
        correction_(capacity),
        side_(capacity) {}

  [[gnu::noinline]] ~Fitter() = default;

  // Needed for another y. The next fit will not depend on earlier ones, even in its rounding.
  void forget() { order_.clear(); }

  // start - Ax, for x with an ascending support. Gives its atoms.
  [[gnu::noinline]] const S* const* residual_of(const Sparse<S>& x, View<const S> start,
                                                Size channels, View<S> residual) {
    const S* const* atoms = held_.hold(x.indices);
    for (Size c = 0; c < channels; ++c) {
      subtract_rows(start[c], x.of(c), atoms, x.size(), A_.m, residual[c]);
    }
    return atoms;
  }

  // Sets the values of x, whose support must ascend, and its residual.
  [[gnu::noinline]] void fit(View<const S> y, Size channels, Sparse<S>& x, View<S> residual) {
    const S* const* atoms = held_.hold(x.indices);
    y_ = y, channels_ = channels;
    x.make_room(channels);
    if (x.size() <= A_.measurements) {
      if (update(x.indices, atoms) && by_columns(x, residual)) return;
      if (decompose(x.indices, atoms) && by_columns(x, residual)) return;
    } else if (by_rows(atoms, x, residual)) {
      return;
    }
    forget();
    const Row<T> lengths(x.size());
    for (Size i = 0; i < x.size(); ++i) lengths[i] = A_.lengths[x.indices[i]];
    for (Size c = 0; c < channels; ++c) {
      fit_of_least_norm(atoms, lengths.data(), x.size(), y[c], A_.m, x.of(c));
    }
    residual_of(x, y, channels, residual);
  }

 private:
  [[gnu::noinline]] bool decompose(const Support& support, const S* const* atoms) {
    const Size count = support.size();
    order_ = support;
    std::copy_n(atoms, count, ordered_.data());
    places_.resize(count);
    std::iota(places_.begin(), places_.end(), 0);
    for (Size c = 0; c < channels_; ++c) {
      dots(y_[c], atoms, count, A_.m, side_.data());
      for (Size i = 0; i < count; ++i) matches_[c][support[i]] = side_[i];
    }
    if (!A_.gram) gram_of(atoms, count, A_.m, factor_.entries());
    for (Size i = 0; i < count && A_.gram; ++i) {
      for (Size j = i; j < count; ++j) factor_.entries()[i][j] = A_.gram[support[i]][support[j]];
    }
    return factor_.decompose(count);
  }

  // Brings the factor to this support an atom at a time, unless starting afresh is cheaper.
  [[gnu::noinline]] bool update(const Support& support, const S* const* atoms) {
    constexpr Size kAtomsPerChange = 8, kFewAtoms = 4;
    const Size count = support.size(), before = order_.size();
    if (before == 0 || (count < 2 * kAtomsPerChange && count <= before)) return false;
    is_known_.assign(count, false);
    places_.clear();
    for (const int32_t index : order_) {
      const Size place = find_in(support, index);
      places_.push_back(int32_t(place));
      if (place >= 0) is_known_[place] = true;
    }
    const Size leaving = std::count(places_.begin(), places_.end(), -1);
    const Size entering = count - (before - leaving);
    const bool grows = leaving == 0 && entering <= kFewAtoms;
    if (!grows && (leaving + entering) * kAtomsPerChange > count) return false;

    for (Size i = before - 1; i >= 0; --i) {
      if (places_[i] >= 0) continue;
      factor_.lose(i);
      places_.erase(places_.begin() + i);
    }
    order_.clear();
    const auto enter = [&](Size place) {
      ordered_[order_.size()] = atoms[place];
      order_.push_back(support[place]);
    };
    for (const Size place : places_) enter(place);
    for (int32_t place = 0; place < count; ++place) {
      if (is_known_[place]) continue;
      const int32_t index = support[place];
      if (!A_.gram) dots(atoms[place], ordered_.data(), factor_.size, A_.m, side_.data());
      for (Size i = 0; i < factor_.size && A_.gram; ++i) side_[i] = A_.gram[index][order_[i]];
      const T whole = A_.gram ? A_.energies[index] : energy(atoms[place], A_.m);
      if (!factor_.gain(side_.data(), whole)) return false;
      for (Size c = 0; c < channels_; ++c) matches_[c][index] = dot(atoms[place], y_[c], A_.m);
      places_.push_back(place);
      enter(place);
    }
    return true;
  }

  [[gnu::noinline]] bool by_columns(Sparse<S>& x, View<S> residual) {
    for (Size c = 0; c < channels_; ++c) {
      for (Size i = 0; i < x.size(); ++i) side_[i] = matches_[c][order_[i]];
      factor_.solve(side_.data(), x_.data());
      if (!refine(ordered_.data(), factor_, y_[c], A_.m, x_.data(), side_.data(),
                  correction_.data(), residual[c])) {
        return false;
      }
      for (Size i = 0; i < x.size(); ++i) x.of(c)[places_[i]] = x_[i];
    }
    return true;
  }

  // With more atoms than rows, the fit of least norm comes from the Gram matrix of the rows.
  [[gnu::noinline]] bool by_rows(const S* const* atoms, Sparse<S>& x, View<S> residual) {
    forget();
    const Size m = A_.m, count = x.size();
    if (capacity_ < m) return false;
    const Rows<S> adjoint(m, count);
    for (Size at = 0; at < m; ++at) {
      for (Size i = 0; i < count; ++i) adjoint[at][i] = conjugate(atoms[i][at]);
    }
    const View<S> gram = factor_.entries();
    gram_of(adjoint, m, count, gram);
    for (Size at = 0; at < m; ++at) gram[at][at] += T(gram[at][at] == S(0));  // a row of zeros
    if (!factor_.decompose(m)) return false;
    const auto solve = [&](const S* vector, S* out) {
      std::copy_n(vector, m, side_.data());
      factor_.solve(side_.data(), x_.data());
      dots(x_.data(), atoms, count, m, out);
    };
    for (Size c = 0; c < channels_; ++c) {
      solve(y_[c], x.of(c));
      if (!refine(atoms, count, y_[c], m, solve, x.of(c), correction_.data(), residual[c])) {
        return false;
      }
    }
    return true;
  }

  const Dictionary<S>& A_;
  const Size capacity_;
  HeldAtoms<S> held_;
  Factor<S> factor_;
  View<const S> y_ = {};
  Size channels_ = 0;
  Rows<S> matches_;  // <atom, y>, known for the atoms of the factor
  // For each atom of the factor: its index, its place in the support, and its entries.
  Support order_, places_;
  Row<const S*> ordered_;
  Support is_known_;
  Row<S> x_, correction_, side_;
};

}  // namespace jaxsparse
