// Choosing atoms, or groups of them, by the size of their entries. Ties go to the lowest index.
#pragma once

#include "dictionary.h"
#include "sparse.h"

namespace jaxsparse {

// The index of the largest |z|, which must be padded. NaN never wins.
template <class T>
[[gnu::noinline]] int32_t strongest(const T* z, Size size) {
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

template <class T>
Bits<T> key_of(T value) {
  return bit_cast<Bits<T>>(std::abs(value));
}

// A cut that exactly `count` padded keys reach, or else the highest that more do. It is found bit
// by bit, by counting, which unlike a heap or a sort has no branch to guess.
template <class Key>
[[gnu::noinline]] Key cut_for(const Key* keys, Size size, Size count) {
  Key cut = 0;
  Size reached = size;
  for (Key bit = Key(1) << (8 * sizeof(Key) - 2); bit > 0 && reached > count; bit >>= 1) {
    Vector<Key> tally = {};
    for (Size at = 0; at < size; at += kBlock<Key>) {
      const auto reaches = [&](int i) { return load(keys + at + i * kLanes<Key>) >= cut + bit; };
      tally -= Vector<Key>((reaches(0) + reaches(1)) + (reaches(2) + reaches(3)));
    }
    const Size higher = fold<Key>(tally, kSum);
    cut = higher >= count ? cut + bit : cut;
    reached = higher >= count ? higher : reached;
  }
  return std::max<Key>(cut, 1);
}

// Where the `count` largest non-zero |z| are, in ascending order. No padding is needed.
template <class T>
[[gnu::noinline]] void largest(const T* z, Size size, Size count, Support& chosen) {
  using Key = Bits<T>;
  if (count == 0) return chosen.clear();
  const std::unique_ptr<Key[]> keys(new Key[size + kBlock<Key>]);
  // Of the entries that share a place in rows of this width, the maxima give a first cut.
  const Size width = round_up(2 * count, kBlock<Key>);
  Key cut = 1;
  if (size >= 2 * width) {
    for (Size j = 0; j < width; j += kLanes<T>) {
      Vector<Key> top = {};
      for (Size at = j; at + kLanes<T> <= size; at += width) {
        top = kLarger(top, bit_cast<Vector<Key>>(moduli<T>(load(z + at))));
      }
      store(&keys[j], top);
    }
    cut = cut_for(keys.get(), width, count);
  }
  chosen.resize(size);
  int32_t* places = chosen.data();
  Size found = 0;
#pragma GCC unroll 4
  for (Size j = 0; j < size; ++j) {
    places[found] = int32_t(j);
    found += key_of(z[j]) >= cut;
  }
  if (found <= count) return chosen.resize(found);

  for (Size i = 0; i < found; ++i) keys[i] = key_of(z[places[i]]);
  std::fill_n(&keys[found], kBlock<Key>, 0);
  cut = cut_for(keys.get(), found, count);
  Size ties = count, kept = 0;
  for (Size i = 0; i < found; ++i) ties -= keys[i] > cut;
  for (Size i = 0; i < found; ++i) {
    const bool takes_tie = (keys[i] == cut) & (ties > 0);
    places[kept] = places[i];
    kept += (keys[i] > cut) | takes_tie;
    ties -= takes_tie;
  }
  chosen.resize(kept);
}

// Numbers whose moduli rank the columns of z by their 2-norm over the channels, or by that of their
// positive parts. They are written to `spare`. All are padded.
template <class S>
[[gnu::noinline]] const Real<S>* scores_of(ConstView<S> z, Size size, const Structure& structure,
                                           Real<S>* spare) {
  using T = Real<S>;
  const bool as_they_are = !kIsComplex<S> && structure.channels == 1 && !structure.groups;
  for (Size at = 0; at < round_up(size, kBlock<T>); at += kLanes<T>) {
    Vector<T> total = {};
    for (Size c = 0; c < structure.channels; ++c) {
      Vector<T> entries = load(z[c] + at);
      if constexpr (kIsComplex<S>) {
        const Vector<T> more = load(z[c] + at + kLanes<S>);
        total += Pairs<T>::sums(entries * entries, more * more);
      } else {
        if (structure.nonnegative) entries = entries < 0 ? Vector<T>{} : entries;
        total += as_they_are ? entries : entries * entries;
      }
    }
    store(spare + at, total);
  }
  return spare;
}

// The selections of `steps/supports.py`. z has a row for each channel, and counts are of groups if
// there are any.
template <class S>
class Selector {
  using T = Real<S>;

 public:
  explicit Selector(const Dictionary<S>& A)
      : A_(A), of_atoms_(A.n + 2 * kLanes<T>), of_groups_(A.groups ? A.groups->count + 1 : 0) {}

  // An atom. With groups, it is the first that lies in a strongest one.
  int32_t strongest(View<const S> z) {
    const T* scores = scores_on(z);
    if (!A_.groups) return jaxsparse::strongest(scores, A_.n);
    return first_atom_like(jaxsparse::strongest(scores, A_.groups->count));
  }

  [[gnu::noinline]] void largest(View<const S> z, Size count, Support& support) {
    if (!A_.groups) return jaxsparse::largest(scores_on(z), A_.n, count, support);
    jaxsparse::largest(scores_on(z), A_.groups->count, count, chosen_);
    support.clear();
    for (const int32_t group : chosen_) add_group(group, support);
    sort(support);
  }

  // The atoms that enter a support with this one.
  void group_of(int32_t atom, Support& support) const {
    support.assign(!A_.groups, atom);
    if (A_.groups && A_.scale[atom] > 0) add_group(A_.groups->label_of(atom), support);
  }

  // The hard thresholding operator.
  [[gnu::noinline]] void threshold(View<const S> z, Size count, Sparse<S>& x) {
    largest(z, count, x.indices);
    x.take_from(z, A_.channels);
    if constexpr (!kIsComplex<S>) {
      for (Size i = 0; A_.nonnegative && i < Size(x.values.size()); ++i) {
        if (x.values[i] < 0) x.values[i] = 0;
      }
    }
  }

  // The `count` largest terms of x.
  [[gnu::noinline]] void prune(const Sparse<S>& x, Size count, Sparse<S>& out) {
    const T* scores = scores_on(x);
    if (A_.groups) {
      jaxsparse::largest(scores, A_.groups->count, count, chosen_);
      std::fill_n(of_groups_.data(), A_.groups->count, T(0));
      for (const int32_t group : chosen_) of_groups_[group] = 1;
      chosen_.clear();
      for (int32_t i = 0; i < x.size(); ++i) {
        if (of_groups_[A_.groups->label_of(x.indices[i])] > 0) chosen_.push_back(i);
      }
    } else {
      jaxsparse::largest(scores, x.size(), count, chosen_);
    }
    out.take_from(x, chosen_, A_.channels);
  }

  // How many atoms or groups a support has.
  [[gnu::noinline]] Size count_in(const Support& support) {
    if (!A_.groups) return support.size();
    chosen_.clear();
    for (const int32_t j : support) chosen_.push_back(int32_t(A_.groups->label_of(j)));
    sort(chosen_);
    return std::unique(chosen_.begin(), chosen_.end()) - chosen_.begin();
  }

 private:
  bool is_plain() const { return !kIsComplex<S> && A_.channels == 1 && !A_.groups; }

  // Of all groups that score as this one does.
  [[gnu::noinline]] int32_t first_atom_like(Size group) const {
    const Groups& groups = *A_.groups;
    const T *scores = of_groups_.data(), score = scores[group];
    int32_t first = int32_t(A_.n);
    Bits<T> ties = 0;
    for (Size other = group; other < groups.count; ++other) ties += scores[other] == score;
    for (; ties > 0; ++group) {
      if (scores[group] != score) continue;
      const auto is_usable = [&](int32_t j) { return A_.scale[j] > 0; };
      const int32_t* found = std::find_if(groups.begin(group), groups.end(group), is_usable);
      if (found != groups.end(group)) first = std::min(first, *found);
      --ties;
    }
    return first < A_.n ? first : 0;
  }

  [[gnu::noinline]] void add_group(Size group, Support& support) const {
    if (group == A_.groups->count) return;
    for (const int32_t* j = A_.groups->begin(group); j != A_.groups->end(group); ++j) {
      if (A_.scale[*j] > 0) support.push_back(*j);
    }
  }

  // For each atom or group.
  const T* scores_on(View<const S> z) {
    if (is_plain() && !A_.nonnegative) return parts_of(z[0]);
    const T* scores = scores_of<S>(z, A_.n, A_, of_atoms_.data());
    return A_.groups ? summed_by_group() : scores;
  }

  [[gnu::noinline]] const T* summed_by_group() {
    T* scores = of_atoms_.data();
    const Size count = A_.groups->count;
    if (A_.groups->are_halvable) {
      for (Size size = A_.n / 2; size >= count; size /= 2) {
        for (Size at = 0; at < size; at += kLanes<T>) {
          store(scores + at,
                Pairs<T>::sums(load(scores + 2 * at), load(scores + 2 * at + kLanes<T>)));
        }
      }
      return std::copy_n(scores, count, of_groups_.data()) - count;
    }
    const int32_t* member = A_.groups->begin(0);
    for (Size group = 0; group < count; ++group) {
      T total = 0;
      for (; member != A_.groups->end(group); ++member) total += scores[*member];
      of_groups_[group] = total;
    }
    return of_groups_.data();
  }

  // For each term of x, or each group.
  const T* scores_on(const Sparse<S>& x) {
    if (is_plain()) return parts_of(x.of(0));
    T* scores = A_.groups ? of_groups_.data() : of_atoms_.data();
    std::fill_n(scores, A_.groups ? A_.groups->count : x.size(), T(0));
    for (Size c = 0; c < A_.channels; ++c) {
      for (Size i = 0; i < x.size(); ++i) {
        scores[A_.groups ? A_.groups->label_of(x.indices[i]) : i] += squared(x.of(c)[i]);
      }
    }
    return scores;
  }

  const Dictionary<S>& A_;
  Row<T> of_atoms_, of_groups_;
  Support chosen_;
};

}  // namespace jaxsparse
