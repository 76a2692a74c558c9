// A cache of the atoms in use.
#pragma once

#include <utility>

#include "dictionary.h"

namespace jaxsparse {

// The atoms of a support that changes a little at a time. Those that stay are not fetched again.
template <class S>
class HeldAtoms {
 public:
  HeldAtoms(const Dictionary<S>& A, Size capacity) : A_(A), store_(A.atoms ? 0 : capacity, A.m) {
    for (Size i = 0; i < capacity && !A.atoms; ++i) free_.push_back(store_[i]);
  }

  // The atoms of an ascending support, valid until the next call.
  [[gnu::noinline]] const S* const* hold(const Support& support) {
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
    missing_.clear();
    for (size_t i = 0; i < support.size(); ++i) {
      if (rows_[i]) continue;
      missing_.push_back(support[i]);
      rows_[i] = *(free_.end() - missing_.size());
    }
    const Size left = free_.size() - missing_.size();
    std::reverse(missing_.begin(), missing_.end());
    A_.copy_atoms(missing_.data(), missing_.size(), free_.data() + left);
    free_.resize(left);
    held_ = support;
    return rows_.data();
  }

 private:
  const Dictionary<S>& A_;
  Rows<S> store_;
  Support held_, missing_;
  Size patterns_ = 0;
  std::vector<S*> rows_, old_rows_, free_;
};

}  // namespace jaxsparse
