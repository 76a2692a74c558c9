// Work space that is padded to whole blocks of vectors, and views of it.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>
#include <vector>

#include "vectors.h"

namespace jaxsparse {

using Support = std::vector<int32_t>;

// Rows that someone else owns.
template <class S>
struct View {
  S* data;
  Size stride;

  S* operator[](Size row) const { return data + row * stride; }
  View from(Size row, Size column = 0) const { return {(*this)[row] + column, stride}; }
  operator View<const S>() const { return {data, stride}; }
};

// The same for reading, as a parameter from which no type is deduced.
template <class S>
using ConstView = std::common_type_t<View<const S>>;

struct Free {
  void operator()(void* memory) const { std::free(memory); }
};

// Rows of zeros, each padded to whole blocks. The padding stays zero, so loops need no remainder.
template <class S>
class Rows : public View<S> {
 public:
  Rows() : View<S>{nullptr, 0} {}

  [[gnu::noinline]] Rows(Size count, Size width) {
    constexpr Size kLine = 64 / sizeof(S);
    this->stride = round_up(std::max<Size>(width, 1), kBlock<Real<S>>);
    if (this->stride % (8 * kLine) == 0) this->stride += kLine;  // else rows collide in the cache
    memory_.reset(std::calloc(count * this->stride + kLine, sizeof(S)));
    if (!memory_) throw std::bad_alloc();
    this->data = reinterpret_cast<S*>(round_up(reinterpret_cast<Size>(memory_.get()), 64));
  }

  explicit operator bool() const { return this->data != nullptr; }

 private:
  std::unique_ptr<void, Free> memory_;
};

// One such row.
template <class S>
class Row {
 public:
  explicit Row(Size width) : rows_(1, width) {}
  S* data() const { return rows_.data; }
  S& operator[](Size i) const { return rows_.data[i]; }

 private:
  Rows<S> rows_;
};

// Rows to read, whether evenly spaced or each at an address of its own.
template <class S>
class RowListOf {
 public:
  RowListOf(const S* const* addresses) : addresses_(addresses) {}
  RowListOf(View<const S> rows) : spaced_(rows) {}
  RowListOf(View<S> rows) : spaced_(rows) {}

  const S* operator[](Size row) const { return addresses_ ? addresses_[row] : spaced_[row]; }

 private:
  const S* const* addresses_ = nullptr;
  View<const S> spaced_ = {};
};
template <class S>
using RowList = std::common_type_t<RowListOf<S>>;

template <class S>
[[gnu::noinline]] void copy_rows(ConstView<S> from, Size count, Size width, View<S> to) {
  for (Size i = 0; i < count; ++i) std::copy_n(from[i], width, to[i]);
}

}  // namespace jaxsparse
