// The triangular factor R of some atoms' Gram matrix, which can gain and lose an atom.
#pragma once

#include "products.h"

namespace jaxsparse {

template <class T>
class Factor {
 public:
  Size size = 0;

  explicit Factor(Size capacity)
      : rows_(capacity, capacity), reciprocals_(capacity), scratch_(capacity) {}

  // Where `decompose` reads the upper triangle of a Gram matrix.
  View<T> entries() const { return rows_; }

  // Cholesky's method, in place. It fails if an atom is too near the span of those before it.
  bool decompose(Size count) {
    size = 0;
    T* above = scratch_.data();
    for (Size i = 0; i < count; ++i) {
      const Size first = i / kBlock<T> * kBlock<T>;
      T* row = rows_[i];
      const T whole = row[i];
      std::fill(row + count, row + round_up(count, kBlock<T>), T(0));
      for (Size l = 0; l < i; ++l) above[l] = rows_[l][i];
      const auto earlier = [&](Size l) { return rows_[l] + first; };
      subtract_rows(row + first, above, earlier, i, count - first, row + first);
      if (!separate(row[i], whole)) return false;
      const T reciprocal = reciprocals_[i] = 1 / std::sqrt(row[i]);
      std::fill(row + first, row + i, T(0));
      for (Size at = first; at < count; at += kLanes<T>)
        store(row + at, load(row + at) * reciprocal);
    }
    size = count;
    return true;
  }

  // Adds an atom, given its coordinates in the span so far and its distance from it.
  void append(const T* coordinates, T distance) {
    for (Size i = 0; i < size; ++i) rows_[i][size] = coordinates[i];
    rows_[size][size] = distance;
    reciprocals_[size++] = 1 / distance;
  }

  // Adds an atom, given its products with the others, which are overwritten, and with itself.
  bool gain(T* products, T whole) {
    solve_lower(products);
    const T fresh = whole - energy(products, size);
    if (!separate(fresh, whole)) return false;
    append(products, std::sqrt(fresh));
    return true;
  }

  // Drops a column, and restores the triangle by Givens rotations.
  void lose(Size position) {
    for (Size i = 0; i < size; ++i) {
      const Size first = std::max(position, i - 1);
      std::copy(rows_[i] + first + 1, rows_[i] + size, rows_[i] + first);
    }
    --size;
    for (Size i = position; i < size; ++i) {
      T *upper = rows_[i], *lower = rows_[i + 1];
      const T reciprocal = reciprocals_[i] =
          1 / std::sqrt(upper[i] * upper[i] + lower[i] * lower[i]);
      const T cosine = upper[i] * reciprocal, sine = lower[i] * reciprocal;
      for (Size at = vector_of(i); at < size; at += kLanes<T>) {
        const Vector<T> a = load(upper + at), b = load(lower + at);
        store(upper + at, cosine * a + sine * b);
        store(lower + at, cosine * b - sine * a);
      }
    }
  }

  // Solves R'x = b in place, and pads x.
  void solve_lower(T* b) {
    T* x = scratch_.data();
    for (Size i = 0; i < size; ++i) {
      const T weight = x[i] = b[i] * reciprocals_[i];
      const Size first = vector_of(i + 1);
      subtract(b + first, weight, rows_[i] + first, size - first, b + first);
    }
    std::copy_n(x, size, b);
    std::fill(b + size, b + round_up(size, kBlock<T>), T(0));
  }

  // Solves Rx = b, and pads x. The entries of R outside the triangle only ever meet zeros of x.
  void solve_upper(const T* b, T* x) const {
    std::fill_n(x, round_up(size, kBlock<T>), T(0));
    for (Size end = size; end > 0; end = vector_of(end - 1)) {
      const Size first = vector_of(end - 1);
      T rest[kLanes<T>];
      for (Size i = first; i < end; ++i) {
        Vector<T> known = {};
        for (Size at = first + kLanes<T>; at < size; at += kLanes<T>) {
          known += load(rows_[i] + at) * load(x + at);
        }
        rest[i - first] = b[i] - fold<T>(known, kSum);
      }
      for (Size i = end - 1; i >= first; --i) {
        T sum = rest[i - first];
        for (Size j = end - 1; j > i; --j) sum -= rows_[i][j] * x[j];
        x[i] = sum * reciprocals_[i];
      }
    }
  }

  // Solves R'Rx = b, and overwrites b.
  void solve(T* b, T* x) {
    solve_lower(b);
    solve_upper(b, x);
  }

 private:
  static bool separate(T fresh, T whole) { return fresh > std::sqrt(kEpsilon<T>) * whole; }
  static Size vector_of(Size i) { return i / kLanes<T> * kLanes<T>; }

  Rows<T> rows_;
  Row<T> reciprocals_, scratch_;
};

}  // namespace jaxsparse
