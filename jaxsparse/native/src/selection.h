// Choosing entries by their modulus. Ties go to the lowest index.
#pragma once

#include "vectors.h"

namespace jaxsparse {

// The index of the largest |z|, which must be padded. NaN never wins.
template <class T>
int32_t strongest(const T* z, Size size) {
  using Places = Vector<Bits<T>>;
  Vector<T> best = {};
  Places best_block = {};
  for (Size at = 0; at < size; at += kBlock<T>) {
    const auto part = [&](int i) { return moduli<T>(load(z + at + i * kLanes<T>)); };
    const Vector<T> top = kLarger(kLarger(part(0), part(1)), kLarger(part(2), part(3)));
    best_block = top > best ? Places{} + Bits<T>(at) : best_block;
    best = kLarger(top, best);
  }
  const T top = fold<T>(best, kLarger);
  const Places last = Places{} + Bits<T>(size - 1);
  const Bits<T> block = fold<Bits<T>>(best == top ? best_block : last, kSmaller);

  Places places = {}, first = last;
  for (int lane = 0; lane < kLanes<T>; ++lane) places[lane] = lane;
  for (Bits<T> at = block; at < block + kBlock<T>; at += kLanes<T>) {
    first = kSmaller(moduli<T>(load(z + at)) == top ? places + at : last, first);
  }
  return int32_t(fold<Bits<T>>(first, kSmaller));
}

// Where the `count` largest non-zero |z| are, in ascending order. No padding is needed.
//
// It finds the cut bit by bit, by counting, which unlike a heap or a sort has no branch to guess.
template <class T>
void largest(const T* z, Size size, Size count, Support& chosen) {
  using Key = Bits<T>;
  const auto key = [z](Size j) { return bit_cast<Key>(z[j]) & std::numeric_limits<Key>::max(); };
  const auto reaching = [&](Key cut) {
    Key total = 0;
    for (Size j = 0; j < size; ++j) total += key(j) >= cut;
    return Size(total);
  };
  chosen.clear();
  if (count == 0) return;
  Key cut = 0;
  Size reached = size;
  for (Key bit = Key(1) << (8 * sizeof(Key) - 2); bit > 0 && reached > count; bit >>= 1) {
    if (const Size higher = reaching(cut + bit); higher >= count) {
      cut += bit;
      reached = higher;
    }
  }
  cut = std::max<Key>(cut, 1);

  chosen.resize(reached + 1);
  Size found = 0;
  for (Size j = 0; j < size; ++j) {
    chosen[found] = int32_t(j);
    found += key(j) >= cut;
  }
  chosen.resize(found);
  if (found <= count) return;
  Size ties =
      count - std::count_if(chosen.begin(), chosen.end(), [&](Size j) { return key(j) > cut; });
  found = 0;
  for (const int32_t j : chosen) {
    if (key(j) > cut || ties-- > 0) chosen[found++] = j;
  }
  chosen.resize(found);
}

template <class T>
void clear_on(T* z, const Support& support) {
  for (const int32_t j : support) z[j] = 0;
}

// Where an index is, or would go, in an ascending support. Counting beats a search's branches.
inline Size place_in(const Support& support, int32_t index) {
  int32_t below = 0;
  for (const int32_t other : support) below += other < index;
  return below;
}

// Every atom of two ascending supports, once.
inline void unite(const Support& a, const Support& b, Support& out) {
  out.resize(a.size() + b.size());
  out.erase(std::set_union(a.begin(), a.end(), b.begin(), b.end(), out.begin()), out.end());
}

template <class T>
struct Sparse {
  Support indices;
  std::vector<T> values;

  Size size() const { return indices.size(); }

  void clear() {
    indices.clear();
    values.clear();
  }

  // Sets the values to the entries of z on the support.
  void take_from(const T* z) {
    values.resize(size());
    for (Size i = 0; i < size(); ++i) values[i] = z[indices[i]];
  }

  void add_to(T* z) const {
    for (Size i = 0; i < size(); ++i) z[indices[i]] += values[i];
  }

  // The hard thresholding operator.
  void threshold(const T* z, Size n, Size count) {
    largest(z, n, count, indices);
    take_from(z);
  }

  // The `count` largest terms of x.
  void prune(const Sparse& x, Size count) {
    threshold(x.values.data(), x.size(), count);
    for (int32_t& index : indices) index = x.indices[index];
  }
};

}  // namespace jaxsparse
