// Supports, and sparse vectors whose channels share one.
#pragma once

#include "rows.h"

namespace jaxsparse {

template <class S>
void clear_on(View<S> z, Size channels, const Support& support) {
  for (Size c = 0; c < channels; ++c) {
    for (const int32_t j : support) z[c][j] = 0;
  }
}

[[gnu::noinline]] inline void sort(Support& support) { std::sort(support.begin(), support.end()); }

// Where an index is, or would go, in an ascending support. Counting beats a search's branches.
[[gnu::noinline]] inline Size place_in(const Support& support, int32_t index) {
  int32_t below = 0;
  for (const int32_t other : support) below += other < index;
  return below;
}

// Where it is, or -1.
inline Size find_in(const Support& support, int32_t index) {
  const Size place = place_in(support, index);
  return place < Size(support.size()) && support[place] == index ? place : -1;
}

// Every atom of two ascending supports, once.
[[gnu::noinline]] inline void unite(const Support& a, const Support& b, Support& out) {
  out.resize(a.size() + b.size());
  out.erase(std::set_union(a.begin(), a.end(), b.begin(), b.end(), out.begin()), out.end());
}

template <class S>
struct Sparse {
  Support indices;
  std::vector<S> values;  // one channel after another

  Size size() const { return indices.size(); }
  S* of(Size channel) { return values.data() + channel * size(); }
  const S* of(Size channel) const { return values.data() + channel * size(); }

  void clear() {
    indices.clear();
    values.clear();
  }

  [[gnu::noinline]] void make_room(Size channels) { values.resize(channels * size()); }

  // Sets the values to the entries of z on the support.
  [[gnu::noinline]] void take_from(View<const S> z, Size channels) {
    make_room(channels);
    for (Size c = 0; c < channels; ++c) {
      for (Size i = 0; i < size(); ++i) of(c)[i] = z[c][indices[i]];
    }
  }

  // Becomes the terms of another in these slots.
  [[gnu::noinline]] void take_from(const Sparse& x, const Support& slots, Size channels) {
    indices = slots;
    take_from({x.values.data(), x.size()}, channels);
    for (int32_t& index : indices) index = x.indices[index];
  }

  // Becomes another, whose support ascends, in this order of its atoms.
  [[gnu::noinline]] void reorder(const Sparse& x, Support order, Size channels) {
    for (int32_t& index : order) index = int32_t(place_in(x.indices, index));
    take_from(x, order, channels);
  }

  [[gnu::noinline]] void add_to(View<S> z, Size channels) const {
    for (Size c = 0; c < channels; ++c) {
      for (Size i = 0; i < size(); ++i) z[c][indices[i]] += of(c)[i];
    }
  }
};

// Calls `use(channel, index, a - b)` for each entry of either. Their supports must ascend.
template <class S, class Use>
void for_each_difference(const Sparse<S>& a, const Sparse<S>& b, Size channels, Use use) {
  for (Size c = 0; c < channels; ++c) {
    for (Size i = 0, j = 0; i < a.size() || j < b.size();) {
      const bool in_a = j == b.size() || (i < a.size() && a.indices[i] <= b.indices[j]);
      const bool in_b = i == a.size() || (j < b.size() && b.indices[j] <= a.indices[i]);
      const int32_t index = in_a ? a.indices[i] : b.indices[j];
      use(c, index, (in_a ? a.of(c)[i++] : S(0)) - (in_b ? b.of(c)[j++] : S(0)));
    }
  }
}

}  // namespace jaxsparse
