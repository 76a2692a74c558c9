// An orthonormal basis of some atoms, grown by Gram-Schmidt, as in `steps/spans/basis.py`.
#pragma once

#include "least_norm.h"

namespace jaxsparse {

template <class S>
class Basis {
  using T = Real<S>;

 public:
  Rows<S> vectors;
  Factor<S> factor;        // the atoms in the basis. Its size is that of the basis.
  bool cancelled = false;  // whether most of the last atom lay in the span

  Basis(Size capacity, Size m)
      : vectors(capacity, m), factor(capacity), m_(m), column_(capacity), again_(capacity) {}

  // Takes the part in the first `count` directions out of `vector`, and gives its coordinates.
  [[gnu::noinline]] void split(const S* vector, Size count, S* coordinates, S* rest) const {
    dots(vector, vectors, count, m_, coordinates);
    subtract_rows(vector, coordinates, vectors, count, m_, rest);
  }

  void remove_span(const S* vector, Size count, S* rest) const {
    split(vector, count, again_.data(), rest);
  }

  // Adds an atom of this length, unless it depends on the others.
  [[gnu::noinline]] bool extend(const S* atom, T length) {
    const Size t = factor.size;
    S* fresh = vectors[t];
    split(atom, t, column_.data(), fresh);
    // One pass loses orthogonality only when most of the atom cancels, and two are enough.
    cancelled = 2 * energy(fresh, m_) < energy(atom, m_);
    if (cancelled) {
      remove_span(fresh, t, fresh);
      for (Size i = 0; i < t; ++i) column_[i] += again_[i];
    }
    const T distance = norm(fresh, m_);
    if (!(distance > kRankCutoff * kEpsilon<T> * length)) return false;
    scale_row(1 / distance, fresh, m_, fresh);
    factor.append(column_.data(), distance);
    return true;
  }

 private:
  const Size m_;
  Row<S> column_, again_;
};

}  // namespace jaxsparse
