// SIMD vectors. A complex number takes two neighbouring lanes.
#pragma once

#include <utility>

#include "scalars.h"

// For a loop over registers.
#define JAXSPARSE_UNROLL _Pragma("GCC unroll 16")

namespace jaxsparse {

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
template <class S, int kBytes = kVectorBytes>
using Vector = typename VectorType<Real<S>, kBytes>::type;

template <class S>
constexpr Size kLanes = kVectorBytes / sizeof(S);  // the numbers in a vector
template <class S>
constexpr Size kBlock = 4 * kLanes<S>;

template <class S>
[[gnu::always_inline]] inline Vector<S> load(const S* from) {
  Vector<S> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class S>
[[gnu::always_inline]] inline void store(S* to, Vector<S> vector) {
  std::memcpy(static_cast<void*>(to), &vector, sizeof vector);
}

template <class S>
[[gnu::always_inline]] inline void prefetch(const S* first, Size count) {
  JAXSPARSE_UNROLL
  for (Size at = 0; at < count; at += 64 / sizeof(S)) __builtin_prefetch(first + at);
}

template <class T>
Vector<T> moduli(Vector<T> vector) {
  return bit_cast<Vector<T>>(bit_cast<Vector<Bits<T>>>(vector) &
                             std::numeric_limits<Bits<T>>::max());
}

// Joins the lanes of a vector into one number.
template <class T, int kBytes = kVectorBytes, class Join>
[[gnu::always_inline]] inline T fold(Vector<T, kBytes> vector, Join join) {
  if constexpr (kBytes == 2 * sizeof(T)) {
    return join(vector[0], vector[1]);
  } else {
    Vector<T, kBytes / 2> halves[2];
    std::memcpy(halves, &vector, kBytes);
    return fold<T, kBytes / 2>(join(halves[0], halves[1]), join);
  }
}

// Arithmetic on neighbouring lanes of a vector of T, such as the parts of complex numbers.
template <class T, class Lanes = std::make_index_sequence<kLanes<T>>>
struct Pairs;
template <class T, size_t... kLane>
struct Pairs<T, std::index_sequence<kLane...>> {
  static Vector<T> swapped(Vector<T> v) { return Vector<T>{v[kLane ^ 1]...}; }
  static Vector<T> conjugated(Vector<T> v) { return v * Vector<T>{T(kLane % 2 ? -1 : 1)...}; }
  static Vector<T> times_i(Vector<T> v) { return -conjugated(swapped(v)); }

  // The sum of each pair of two vectors, in their order.
  static Vector<T> sums(Vector<T> a, Vector<T> b) {
    constexpr size_t kCount = sizeof...(kLane);
    return Vector<T>{(2 * kLane < kCount ? a : b)[2 * kLane % kCount]...} +
           Vector<T>{(2 * kLane < kCount ? a : b)[2 * kLane % kCount + 1]...};
  }
};

// A sum of products. For complex numbers it has two halves that are joined only at the end, so that
// each term is two multiply-adds.
template <class S>
class Sum {
  using T = Real<S>;

 public:
  // Either use this with one of the two totals,
  [[gnu::always_inline]] void add_multiple(S weight, Vector<S> vector) {
    by_real_ += std::real(weight) * vector;
    if constexpr (kIsComplex<S>) by_imaginary_ += std::imag(weight) * vector;
  }

  [[gnu::always_inline]] Vector<S> total() const {
    return kIsComplex<S> ? by_real_ + Pairs<T>::times_i(by_imaginary_) : by_real_;
  }

  // (as if each vector had been conjugated)
  [[gnu::always_inline]] Vector<S> total_of_conjugates() const {
    return kIsComplex<S> ? Pairs<T>::conjugated(by_real_) + Pairs<T>::swapped(by_imaginary_)
                         : by_real_;
  }

  // or this, which adds conj(a)·b, with `inner_product`.
  [[gnu::always_inline]] void add_product(Vector<S> a, Vector<S> b) {
    by_real_ += a * b;
    if constexpr (kIsComplex<S>) by_imaginary_ += Pairs<T>::swapped(a) * b;
  }

  [[gnu::always_inline]] S inner_product() const {
    if constexpr (kIsComplex<S>) {
      return {fold<T>(by_real_, kSum), -fold<T>(Pairs<T>::conjugated(by_imaginary_), kSum)};
    } else {
      return fold<T>(by_real_, kSum);
    }
  }

  [[gnu::always_inline]] Sum operator+(Sum other) const {
    other.by_real_ += by_real_;
    other.by_imaginary_ += by_imaginary_;
    return other;
  }

 private:
  Vector<S> by_real_ = {}, by_imaginary_ = {};
};

template <class S>
[[gnu::always_inline]] inline Vector<S> times(S weight, Vector<S> vector) {
  const Vector<S> along = std::real(weight) * vector;
  return kIsComplex<S> ? along + std::imag(weight) * Pairs<Real<S>>::times_i(vector) : along;
}

}  // namespace jaxsparse
