// The option `keep`, as in `steps/kept.py`. The span of the kept atoms is taken out of A and y, a
// method solves what is left, and they are fitted to its residual.
#pragma once

#include <optional>

#include "basis.h"
#include "dictionary.h"
#include "sparse.h"

namespace jaxsparse {

template <class S>
class Kept {
  using T = Real<S>;

 public:
  const Dictionary<S>& whole;
  const Support indices;
  const bool valid;                   // whether they are distinct atoms
  std::optional<Dictionary<S>> rest;  // which the methods see

  // With `renormalize`, what is left of each atom gets unit length again.
  [[gnu::noinline]] Kept(const Team& team, const Dictionary<S>& whole, Support keep,
                         bool renormalize)
      : whole(whole),
        indices(std::move(keep)),
        valid(are_distinct(indices, whole.n)),
        basis_(std::min(count(), whole.m) + 1, whole.m),
        atoms_(count(), count()),
        units_(count()),
        matrix_(whole.m, whole.n),
        projections_(count(), whole.n) {
    if (valid && whole.finite) span_the_atoms();
    whole.over_columns(std::min(whole.m, kRowsInCache),
                       [&](Size first, Size width) { project(first, width); });
    rest.emplace(team, matrix_, whole.m, whole.n, true, whole);
    rescale(renormalize);
  }

  [[gnu::noinline]] ~Kept() = default;

  Size count() const { return indices.size(); }
  Size rank() const { return basis_.factor.size; }

  // Takes the span out of y, and gives its coordinates there.
  void remove_from(const S* y, S* coordinates, S* out) const {
    const Row<S> rounding(rank());
    basis_.split(y, rank(), coordinates, out);
    basis_.split(out, rank(), rounding.data(), out);
  }

  // The coefficients on the kept atoms of `whole` that fit y - Ax, for one channel of x.
  [[gnu::noinline]] void fit(const S* y_coordinates, const Sparse<S>& x, Size channel,
                             S* values) const {
    const Row<S> target(count()), solution(count());
    for (Size r = 0; r < rank(); ++r) {
      target[r] = y_coordinates[r];
      for (Size i = 0; i < x.size(); ++i) {
        const int32_t j = x.indices[i];
        target[r] -= conjugate(projections_[r][j]) * rest->scale[j] * x.of(channel)[i];
      }
    }
    if (rank() == count()) {
      basis_.factor.solve_upper(target.data(), rank(), solution.data());
    } else if (rank() > 0) {
      fit_of_least_norm<S>(atoms_, nullptr, count(), target.data(), rank(), solution.data());
    }
    for (Size i = 0; i < count(); ++i) values[i] = solution[i] * units_[i];
  }

 private:
  static constexpr Size kRowsInCache = 256;
  static constexpr T kEnergyError = 64;  // in epsilons of an atom's energy

  static bool are_distinct(Support atoms, Size n) {
    sort(atoms);
    return atoms.front() >= 0 && atoms.back() < n &&
           std::adjacent_find(atoms.begin(), atoms.end()) == atoms.end();
  }

  void span_the_atoms() {
    const Rows<S> atoms(count(), whole.m);
    for (Size i = 0; i < count(); ++i) {
      units_[i] = 1 / whole.lengths[indices[i]];
      scale_row(units_[i], whole.atom(indices[i], atoms[i]), whole.m, atoms[i]);
      if (rank() < whole.m) basis_.extend(atoms[i], 1);
    }
    for (Size i = 0; i < count(); ++i) dots(atoms[i], basis_.vectors, rank(), whole.m, atoms_[i]);
  }

  // Takes the span out of some columns. The second pass removes the rounding of the first.
  void project(Size first, Size width) {
    const View<S> columns = matrix_.from(0, first);
    const Rows<S> again(rank(), width), coordinates(rank(), width);
    const Row<S> weights(rank());
    copy_rows(whole.matrix.from(0, first), whole.m, width, columns);
    for (const View<S> found : {projections_.from(0, first), again.from(0)}) {
      if (rank() == 0) return;
      multiply(basis_.vectors, columns, rank(), whole.m, width, found);
      for (Size r = 0; r < rank(); ++r) {
        for (Size j = 0; j < width; ++j) coordinates[r][j] = conjugate(found[r][j]);
      }
      for (Size i = 0; i < whole.m; ++i) {
        for (Size r = 0; r < rank(); ++r) weights[r] = basis_.vectors[r][i];
        subtract_rows(columns[i], weights.data(), coordinates, rank(), width, columns[i]);
      }
    }
  }

  void rescale(bool renormalize) {
    Dictionary<S>& A = *rest;
    A.kept = this;
    A.finite = whole.finite, A.unit_step = whole.unit_step, A.measurements = whole.measurements;
    for (Size j = 0; j < A.n; ++j) {
      const T left = whole.norms[j] > 0 ? A.norms[j] / whole.norms[j] : 1;
      const T gain =
          renormalize ? 1 / std::sqrt(std::max(left * left, kEnergyError * kEpsilon<T>)) : 1;
      A.scale[j] = left > kRankCutoff * kEpsilon<T> ? whole.scale[j] * gain : 0;
      A.lengths[j] = whole.lengths[j] * gain;
    }
    for (Size i = 0; valid && i < count(); ++i) A.scale[indices[i]] = 0;
  }

  Basis<S> basis_;
  Rows<S> atoms_;  // the kept ones with unit length, in the basis
  Row<T> units_;   // what gave them that length
  Rows<S> matrix_;
  Rows<S> projections_;  // <column, basis vector>, with a row for each vector
};

}  // namespace jaxsparse
