// The Cholesky factor L of some atoms' Gram matrix, which can gain and lose an atom. It stores a
// column of L in each row.
#pragma once

#include "products.h"

namespace jaxsparse {

template <class S>
class Factor {
  using T = Real<S>;

 public:
  Size size = 0;

  explicit Factor(Size capacity)
      : rows_(capacity, capacity), reciprocals_(capacity), scratch_(capacity) {}

  // Where `decompose` reads a Gram matrix, as `gram_of` writes it.
  View<S> entries() const { return rows_; }

  // Cholesky's method, in place. It fails if an atom is too near the span of those before it.
  bool decompose(Size count) {
    size = 0;
    S* above = scratch_.data();
    for (Size i = 0; i < count; ++i) {
      const Size first = i / kBlock<S> * kBlock<S>;
      S* row = rows_[i];
      const T whole = std::real(row[i]);
      std::fill(row + count, row + round_up(count, kBlock<S>), S(0));
      for (Size l = 0; l < i; ++l) above[l] = conjugate(rows_[l][i]);
      subtract_rows(row + first, above, rows_.from(0, first), i, count - first, row + first);
      const T fresh = std::real(row[i]);
      if (!separate(fresh, whole)) return false;
      reciprocals_[i] = 1 / std::sqrt(fresh);
      row[i] = fresh;
      std::fill(row + first, row + i, S(0));
      scale_row(reciprocals_[i], row + first, count - first, row + first);
    }
    size = count;
    return true;
  }

  // Adds an atom, given its coordinates in the span so far and its distance from it.
  void append(const S* coordinates, T distance) {
    for (Size i = 0; i < size; ++i) rows_[i][size] = conjugate(coordinates[i]);
    rows_[size][size] = distance;
    reciprocals_[size++] = 1 / distance;
  }

  // Adds an atom, given the others' products with it, which are overwritten, and its own.
  bool gain(S* products, T whole) {
    solve_lower(products);
    const T fresh = whole - energy(products, size);
    if (!separate(fresh, whole)) return false;
    append(products, std::sqrt(fresh));
    return true;
  }

  // Drops an atom, and restores the triangle by Givens rotations.
  void lose(Size position) {
    for (Size i = 0; i < size; ++i) {
      const Size first = std::max(position, i - 1);
      std::copy(rows_[i] + first + 1, rows_[i] + size, rows_[i] + first);
    }
    --size;
    for (Size i = position; i < size; ++i) {
      S *upper = rows_[i], *lower = rows_[i + 1];
      const T reciprocal = reciprocals_[i] = 1 / std::sqrt(squared(upper[i]) + squared(lower[i]));
      const S cosine = upper[i] * reciprocal, sine = lower[i] * reciprocal;
      for (Size at = vector_of(i); at < size; at += kLanes<S>) {
        const Vector<S> a = load(upper + at), b = load(lower + at);
        store(upper + at, times(conjugate(cosine), a) + times(conjugate(sine), b));
        store(lower + at, times(cosine, b) - times(sine, a));
      }
    }
  }

  // Solves Lx = b in place, and pads x.
  [[gnu::noinline]] void solve_lower(S* b) {
    S* x = scratch_.data();
    for (Size i = 0; i < size; ++i) {
      const S weight = x[i] = b[i] * reciprocals_[i];
      const Size first = vector_of(i + 1);
      subtract(b + first, weight, rows_[i] + first, size - first, b + first);
    }
    std::copy_n(x, size, b);
    std::fill(b + size, b + round_up(size, kBlock<S>), S(0));
  }

  // Solves L'x = b for the first `count` atoms, and pads x. Entries outside their triangle only
  // ever meet zeros of x.
  [[gnu::noinline]] void solve_upper(const S* b, Size count, S* x) const {
    std::fill_n(x, round_up(count, kBlock<S>), S(0));
    for (Size end = count; end > 0; end = vector_of(end - 1)) {
      const Size first = vector_of(end - 1);
      S rest[kLanes<S>];
      for (Size i = first; i < end; ++i) {
        Sum<S> known;
        for (Size at = first + kLanes<S>; at < count; at += kLanes<S>) {
          known.add_product(load(rows_[i] + at), load(x + at));
        }
        rest[i - first] = b[i] - known.inner_product();
      }
      for (Size i = end - 1; i >= first; --i) {
        S sum = rest[i - first];
        for (Size j = end - 1; j > i; --j) sum -= conjugate(rows_[i][j]) * x[j];
        x[i] = sum * reciprocals_[i];
      }
    }
  }

  // Solves LL'x = b, and overwrites b.
  void solve(S* b, S* x) {
    solve_lower(b);
    solve_upper(b, size, x);
  }

 private:
  static bool separate(T fresh, T whole) { return fresh > std::sqrt(kEpsilon<T>) * whole; }
  static Size vector_of(Size i) { return i / kLanes<S> * kLanes<S>; }

  Rows<S> rows_;
  Row<T> reciprocals_;
  Row<S> scratch_;
};

}  // namespace jaxsparse
