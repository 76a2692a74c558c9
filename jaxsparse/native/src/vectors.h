// SIMD vectors, and work space that is padded to whole blocks of them.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <limits>
#include <memory>
#include <new>
#include <type_traits>
#include <vector>

namespace jaxsparse {

using Size = std::ptrdiff_t;
using Support = std::vector<int32_t>;

// The sources are compiled once for each instruction set, and the loader picks one library.
#ifdef __AVX2__
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T, int kBytes>
struct VectorType {
  typedef T type __attribute__((vector_size(kBytes)));
};
template <class T, int kBytes = kVectorBytes>
using Vector = typename VectorType<T, kBytes>::type;

// The integer of T's size. As such integers, moduli keep their order.
template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class T>
constexpr Size kLanes = kVectorBytes / sizeof(T);
template <class T>
constexpr Size kBlock = 4 * kLanes<T>;
template <class T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
template <class T>
constexpr T kTiny = std::numeric_limits<T>::min();

constexpr Size divide_up(Size size, Size unit) { return (size + unit - 1) / unit; }
constexpr Size round_up(Size size, Size unit) { return divide_up(size, unit) * unit; }

template <class To, class From>
To bit_cast(const From& from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class T>
Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T>
void store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

template <class T>
Vector<T> moduli(Vector<T> vector) {
  return bit_cast<Vector<T>>(bit_cast<Vector<Bits<T>>>(vector) &
                             std::numeric_limits<Bits<T>>::max());
}

// These three take numbers and vectors alike.
constexpr auto kSum = [](auto a, auto b) { return a + b; };
constexpr auto kLarger = [](auto a, auto b) { return a > b ? a : b; };
constexpr auto kSmaller = [](auto a, auto b) { return a < b ? a : b; };

// Joins the lanes of a vector into one number.
template <class T, int kBytes = kVectorBytes, class Join>
T fold(Vector<T, kBytes> vector, Join join) {
  if constexpr (kBytes == 2 * sizeof(T)) {
    return join(vector[0], vector[1]);
  } else {
    Vector<T, kBytes / 2> halves[2];
    std::memcpy(halves, &vector, kBytes);
    return fold<T, kBytes / 2>(join(halves[0], halves[1]), join);
  }
}

// A scale that divides without rounding. It is 1 where `size` is 0 or subnormal.
template <class T>
T power_of_two_near(T size) {
  constexpr int kMantissaBits = std::numeric_limits<T>::digits - 1;
  return size >= kTiny<T> ? bit_cast<T>(bit_cast<Bits<T>>(size) >> kMantissaBits << kMantissaBits)
                          : 1;
}

// Rows that someone else owns.
template <class T>
struct View {
  T* data;
  Size stride;

  T* operator[](Size row) const { return data + row * stride; }
  View from(Size row, Size column = 0) const { return {(*this)[row] + column, stride}; }
  operator View<const T>() const { return {data, stride}; }
};

// Rows of zeros, each padded to whole blocks. The padding stays zero, so loops need no remainder.
template <class T>
class Rows : public View<T> {
 public:
  Rows() : View<T>{nullptr, 0} {}

  Rows(Size count, Size width) {
    constexpr Size kLine = 64 / sizeof(T);
    this->stride = round_up(std::max<Size>(width, 1), kBlock<T>);
    if (this->stride % (8 * kLine) == 0) this->stride += kLine;  // else rows collide in the cache
    memory_.reset(std::calloc(count * this->stride + kLine, sizeof(T)));
    if (!memory_) throw std::bad_alloc();
    this->data = reinterpret_cast<T*>(round_up(reinterpret_cast<Size>(memory_.get()), 64));
  }

  explicit operator bool() const { return this->data != nullptr; }

 private:
  struct Free {
    void operator()(void* memory) const { std::free(memory); }
  };
  std::unique_ptr<void, Free> memory_;
};

// One such row.
template <class T>
class Row {
 public:
  explicit Row(Size width) : rows_(1, width) {}
  T* data() const { return rows_.data; }
  T& operator[](Size i) const { return rows_.data[i]; }

 private:
  Rows<T> rows_;
};

}  // namespace jaxsparse
