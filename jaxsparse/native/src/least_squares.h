// Least squares on a support: by Cholesky where that is accurate, and else by `least_norm.h`.
#pragma once

#include "factor.h"
#include "held_atoms.h"
#include "least_norm.h"
#include "selection.h"

namespace jaxsparse {

// Improves x by fitting its residual, and says whether that reached working precision. `solve`
// fits a vector roughly. Each pass shrinks the error by the relative size of the first correction.
template <class T, class Solve>
bool refine(const T* const* atoms, Size count, const T* y, Size m, Solve solve, T* x, T* correction,
            T* residual) {
  constexpr int kMostPasses = 3;
  constexpr T kLost = 64 * kEpsilon<T>;
  const auto atom = [atoms](Size i) { return atoms[i]; };
  subtract_rows(y, x, atom, count, m, residual);
  for (int pass = 0; pass < kMostPasses; ++pass) {
    solve(residual, correction);
    T moved = 0, whole = 0;
    for (Size i = 0; i < count; ++i) {
      moved += correction[i] * correction[i];
      whole += x[i] * x[i];
      x[i] += correction[i];
    }
    const bool accurate = moved <= kEpsilon<T> * whole;
    // A large residual is spared another pass if the correction would be lost in it.
    if (accurate && moved <= kLost * kLost * energy(residual, m)) return true;
    subtract_rows(y, x, atom, count, m, residual);
    if (accurate) return true;
  }
  return false;
}

// Fits one y on one support after another, and updates its factor where few atoms change.
template <class T>
class Fitter {
 public:
  Fitter(const Dictionary<T>& A, Size capacity)
      : A_(A),
        capacity_(capacity),
        held_(A, capacity),
        factor_(std::min(capacity, A.m)),
        x_(capacity),
        correction_(capacity),
        side_(capacity) {}

  // Needed for another y. The next fit will not depend on earlier ones, even in its rounding.
  void forget() { order_.clear(); }

  // start - Ax, for x with an ascending support. Gives its atoms.
  const T* const* residual_of(const Sparse<T>& x, const T* start, T* residual) {
    const T* const* atoms = held_.hold(x.indices);
    subtract_rows(
        start, x.values.data(), [atoms](Size i) { return atoms[i]; }, x.size(), A_.m, residual);
    return atoms;
  }

  // Sets the values of x, whose support must ascend, and its residual.
  void fit(const T* y, Sparse<T>& x, T* residual) {
    const T* const* atoms = held_.hold(x.indices);
    x.values.resize(x.size());
    if (x.size() <= A_.measurements) {
      if (update(y, x.indices, atoms) && by_columns(y, x, residual)) return;
      if (decompose(y, x.indices, atoms) && by_columns(y, x, residual)) return;
    } else if (by_rows(atoms, y, x, residual)) {
      return;
    }
    forget();
    for (Size i = 0; i < x.size(); ++i) side_[i] = A_.lengths[x.indices[i]];
    fit_of_least_norm(atoms, side_.data(), x.size(), y, A_.m, x.values.data());
    residual_of(x, y, residual);
  }

 private:
  bool decompose(const T* y, const Support& support, const T* const* atoms) {
    const Size count = support.size();
    order_ = support;
    ordered_.assign(atoms, atoms + count);
    places_.resize(count);
    std::iota(places_.begin(), places_.end(), 0);
    matches_.resize(count);
    dots(y, [atoms](Size i) { return atoms[i]; }, count, A_.m, matches_.data());
    if (!A_.gram) gram_of(atoms, count, A_.m, factor_.entries());
    for (Size i = 0; i < count && A_.gram; ++i) {
      for (Size j = i; j < count; ++j) factor_.entries()[i][j] = A_.gram[support[i]][support[j]];
    }
    return factor_.decompose(count);
  }

  // Brings the factor to this support an atom at a time, unless starting afresh is cheaper.
  bool update(const T* y, const Support& support, const T* const* atoms) {
    constexpr Size kAtomsPerChange = 8;
    const Size count = support.size(), before = order_.size();
    if (before == 0 || count < 2 * kAtomsPerChange) return false;
    std::vector<bool> known(count);
    places_.clear();
    for (const int32_t index : order_) {
      const Size place = place_in(support, index);
      const bool stays = place < count && support[place] == index;
      places_.push_back(stays ? place : -1);
      if (stays) known[place] = true;
    }
    const Size leaving = std::count(places_.begin(), places_.end(), -1);
    const Size entering = count - (before - leaving);
    if ((leaving + entering) * kAtomsPerChange > count) return false;

    for (Size i = before - 1; i >= 0; --i) {
      if (places_[i] >= 0) continue;
      factor_.lose(i);
      places_.erase(places_.begin() + i);
      matches_.erase(matches_.begin() + i);
    }
    order_.clear();
    ordered_.clear();
    const auto enter = [&](Size place) {
      order_.push_back(support[place]);
      ordered_.push_back(atoms[place]);
    };
    for (const Size place : places_) enter(place);
    for (Size place = 0; place < count; ++place) {
      if (known[place]) continue;
      dots(atoms[place], [&](Size i) { return ordered_[i]; }, factor_.size, A_.m, side_.data());
      if (!factor_.gain(side_.data(), energy(atoms[place], A_.m))) return false;
      places_.push_back(place);
      matches_.push_back(dot(y, atoms[place], A_.m));
      enter(place);
    }
    return true;
  }

  bool by_columns(const T* y, Sparse<T>& x, T* residual) {
    const auto solve = [&](const T* vector, T* out) {
      dots(vector, [&](Size i) { return ordered_[i]; }, x.size(), A_.m, side_.data());
      factor_.solve(side_.data(), out);
    };
    std::copy(matches_.begin(), matches_.end(), side_.data());
    factor_.solve(side_.data(), x_.data());
    const bool accurate =
        refine(ordered_.data(), x.size(), y, A_.m, solve, x_.data(), correction_.data(), residual);
    for (Size i = 0; i < x.size(); ++i) x.values[places_[i]] = x_[i];
    return accurate;
  }

  // With more atoms than rows, the fit of least norm comes from the Gram matrix of the rows.
  bool by_rows(const T* const* atoms, const T* y, Sparse<T>& x, T* residual) {
    forget();
    const Size m = A_.m, count = x.size();
    if (capacity_ < m) return false;
    const Rows<T> transposed(m, count);
    std::vector<const T*> rows(m);
    for (Size at = 0; at < m; ++at) {
      for (Size i = 0; i < count; ++i) transposed[at][i] = atoms[i][at];
      rows[at] = transposed[at];
    }
    gram_of(rows.data(), m, count, factor_.entries());
    const View<T> gram = factor_.entries();
    for (Size at = 0; at < m; ++at) gram[at][at] += gram[at][at] == 0;  // for a row of zeros
    if (!factor_.decompose(m)) return false;
    const auto solve = [&](const T* vector, T* out) {
      std::copy_n(vector, m, side_.data());
      factor_.solve(side_.data(), x_.data());
      dots(x_.data(), [atoms](Size i) { return atoms[i]; }, count, m, out);
    };
    solve(y, x.values.data());
    return refine(atoms, count, y, m, solve, x.values.data(), correction_.data(), residual);
  }

  const Dictionary<T>& A_;
  const Size capacity_;
  HeldAtoms<T> held_;
  Factor<T> factor_;
  // For each column of the factor: its index, its atom, its place in the support and <atom, y>.
  Support order_;
  std::vector<const T*> ordered_;
  std::vector<Size> places_;
  std::vector<T> matches_;
  Row<T> x_, correction_, side_;
};

}  // namespace jaxsparse
