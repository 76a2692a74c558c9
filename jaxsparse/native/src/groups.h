// What a support is made of: single atoms or groups, in one channel or several.
#pragma once

#include <functional>
#include <numeric>

#include "rows.h"

namespace jaxsparse {

// A partition of the atoms, as in `steps/groups.py`.
class Groups {
 public:
  const Size count;
  bool are_halvable;  // whether they are consecutive blocks, all of one size that is a power of two

  Groups(const int32_t* labels, Size n, Size count)
      : count(count), labels_(labels), starts_(count + 2), members_(n), rooms_(count + 1) {
    for (Size j = 0; j < n; ++j) ++starts_[label_of(j) + 1];
    std::copy_n(starts_.begin() + 1, count, rooms_.begin() + 1);
    std::sort(rooms_.begin() + 1, rooms_.end(), std::greater<>());
    std::partial_sum(rooms_.begin(), rooms_.end(), rooms_.begin());
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    Support next = starts_;
    for (Size j = 0; j < n; ++j) members_[next[label_of(j)]++] = int32_t(j);
    const Size size = n / count;
    are_halvable = size * count == n && (size & (size - 1)) == 0;
    for (Size j = 0; are_halvable && j < n; ++j) are_halvable = label_of(j) == j / size;
  }

  // `count` for an atom in no group.
  Size label_of(Size atom) const { return std::min<Size>(uint32_t(labels_[atom]), count); }

  const int32_t* begin(Size group) const { return members_.data() + starts_[group]; }
  const int32_t* end(Size group) const { return begin(group + 1); }

  // The most atoms that so many groups can have.
  Size room(Size groups) const { return rooms_[std::min(groups, count)]; }

 private:
  const int32_t* labels_;
  Support starts_, members_, rooms_;
};

struct Structure {
  Size channels;  // which share the support
  bool nonnegative;
  const Groups* groups;  // or null
};

}  // namespace jaxsparse
