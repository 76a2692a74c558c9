// Real and complex numbers behind one set of names. S is either kind, and T is always real.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

namespace jaxsparse {

using Size = std::ptrdiff_t;

template <class S>
struct ScalarTraits {
  using Real = S;
  using Wide = double;
};
template <class T>
struct ScalarTraits<std::complex<T>> {
  using Real = T;
  using Wide = std::complex<double>;
};

template <class S>
using Real = typename ScalarTraits<S>::Real;
template <class S>
using Wide = typename ScalarTraits<S>::Wide;  // the same kind in double precision
template <class S>
constexpr bool kIsComplex = !std::is_same_v<S, Real<S>>;
template <class S>
constexpr int kParts = 1 + kIsComplex<S>;
template <class S>
constexpr Real<S> kEpsilon = std::numeric_limits<Real<S>>::epsilon();
template <class S>
constexpr Real<S> kTiny = std::numeric_limits<Real<S>>::min();

// The integer of T's size. As such integers, moduli keep their order.
template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class To, class From>
To bit_cast(const From& from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class S>
S conjugate(S value) {
  if constexpr (kIsComplex<S>) return std::conj(value);
  return value;
}

template <class S>
Real<S> squared(S value) {
  const Real<S> along = std::real(value) * std::real(value);
  return kIsComplex<S> ? along + std::imag(value) * std::imag(value) : along;
}

// For a number whose square is in range. A loop over `std::abs` would not become vector code.
template <class S>
Real<S> modulus(S value) {
  return kIsComplex<S> ? std::sqrt(squared(value)) : std::abs(std::real(value));
}

template <class S>
bool are_positive(const S* numbers, Size count) {
  Size positive = 0;
  for (Size i = 0; i < count; ++i) positive += std::real(numbers[i]) > 0;
  return positive == count;
}

// Some numbers as `kParts` times as many real ones.
template <class S>
const Real<S>* parts_of(const S* numbers) {
  return reinterpret_cast<const Real<S>*>(numbers);
}

// These three take numbers and vectors alike.
constexpr auto kSum = [](auto a, auto b) { return a + b; };
constexpr auto kLarger = [](auto a, auto b) { return a > b ? a : b; };
constexpr auto kSmaller = [](auto a, auto b) { return a < b ? a : b; };

// The largest size of a real or imaginary part, or NaN if there is one.
template <class S>
Real<S> peak_of(const S* numbers, Size count) {
  using Key = Bits<Real<S>>;
  Key peak = 0;
  for (Size i = 0; i < count * kParts<S>; ++i) {
    peak = kLarger(peak, bit_cast<Key>(std::abs(parts_of(numbers)[i])));
  }
  return bit_cast<Real<S>>(peak);
}

// A scale that divides without rounding. It is 1 where `size` is 0 or subnormal.
template <class T>
T power_of_two_near(T size) {
  constexpr int kMantissaBits = std::numeric_limits<T>::digits - 1;
  return size >= kTiny<T> ? bit_cast<T>(bit_cast<Bits<T>>(size) >> kMantissaBits << kMantissaBits)
                          : 1;
}

constexpr Size divide_up(Size size, Size unit) { return (size + unit - 1) / unit; }
constexpr Size round_up(Size size, Size unit) { return divide_up(size, unit) * unit; }

}  // namespace jaxsparse
