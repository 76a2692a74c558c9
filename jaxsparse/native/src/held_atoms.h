// A cache of the atoms in use.
#pragma once

#include <utility>

#include "dictionary.h"

namespace jaxsparse {

// The atoms of a support that changes a little at a time. Those that stay are not fetched again.
template <class T>
class HeldAtoms {
 public:
  HeldAtoms(const Dictionary<T>& A, Size capacity) : A_(A), store_(A.atoms ? 0 : capacity, A.m) {
    for (Size i = 0; i < capacity && !A.atoms; ++i) free_.push_back(store_[i]);
  }

  // The atoms of an ascending support, valid until the next call.
  const T* const* hold(const Support& support) {
    std::swap(rows_, old_rows_);
    rows_.assign(support.size(), nullptr);
    if (A_.atoms) {
      for (size_t i = 0; i < support.size(); ++i) rows_[i] = A_.atoms[support[i]];
      return rows_.data();
    }
    const bool stale = std::exchange(patterns_, A_.patterns) != A_.patterns;
    for (size_t old = 0, i = 0; old < held_.size(); ++old) {
      while (i < support.size() && support[i] < held_[old]) ++i;
      if (!stale && i < support.size() && support[i] == held_[old]) {
        rows_[i] = old_rows_[old];
      } else {
        free_.push_back(old_rows_[old]);
      }
    }
    Support missing;
    for (size_t i = 0; i < support.size(); ++i) {
      if (rows_[i]) continue;
      missing.push_back(support[i]);
      rows_[i] = *(free_.end() - missing.size());
    }
    A_.copy_atoms(missing.data(), missing.size(), [&](Size i) { return *(free_.end() - i - 1); });
    free_.resize(free_.size() - missing.size());
    held_ = support;
    return rows_.data();
  }

 private:
  const Dictionary<T>& A_;
  Rows<T> store_;
  Support held_;
  Size patterns_ = 0;
  std::vector<T*> rows_, old_rows_, free_;
};

}  // namespace jaxsparse
