// The built-in random problems of `montecarlo/problems.py`, equal to them but for rounding.
#pragma once

#include <numeric>
#include <string_view>

#include "products.h"
#include "team.h"

namespace jaxsparse {

// A key of Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011), used as `jax.random` uses it.
struct Key {
  uint32_t first, second;

  Key hash(uint32_t a, uint32_t b) const {
    constexpr int kRotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
    const uint32_t keys[3] = {first, second, first ^ second ^ 0x1BD11BDA};
    a += first;
    b += second;
#pragma GCC unroll 5
    for (uint32_t block = 0; block < 5; ++block) {
#pragma GCC unroll 4
      for (const int bits : kRotations[block % 2]) {
        a += b;
        b = (b << bits | b >> (32 - bits)) ^ a;
      }
      a += keys[(block + 1) % 3];
      b += keys[(block + 2) % 3] + block + 1;
    }
    return {a, b};
  }

  // This is also key number `label` of a split.
  Key fold_in(Size label) const { return hash(0, uint32_t(label)); }

  uint32_t bits(uint32_t row, uint32_t column) const {
    const Key both = hash(row, column);
    return both.first ^ both.second;
  }
};

// Of a positive number. Unlike `std::log`, a loop over it becomes vector code.
inline float logarithm(float value) {
  const int32_t exponent = (bit_cast<int32_t>(value) - bit_cast<int32_t>(0.70710678f)) >> 23;
  const float mantissa = bit_cast<float>(bit_cast<int32_t>(value) - exponent * (1 << 23));
  const float s = (mantissa - 1) / (mantissa + 1), z = s * s;
  return exponent * 0.69314718f +
         s * (2 + z * (2.f / 3 + z * (2.f / 5 + z * (2.f / 7 + z * (2.f / 9)))));
}

// Giles's (2010) approximation in single precision, which XLA uses too.
inline float inverse_erf(float x) {
  constexpr float kCentre[] = {2.81022636e-08f,  3.43273939e-07f, -3.5233877e-06f,
                               -4.39150654e-06f, 0.00021858087f,  -0.00125372503f,
                               -0.00417768164f,  0.246640727f,    1.50140941f};
  constexpr float kTail[] = {-0.000200214257f, 0.000100950558f, 0.00134934322f,
                             -0.00367342844f,  0.00573950773f,  -0.0076224613f,
                             0.00943887047f,   1.00167406f,     2.83297682f};
  // `min` changes nothing, but keeps the square rounded as XLA's is, rather than fused.
  const float w = -logarithm(1 - kSmaller(x * x, 1.f));
  const float near = w - 2.5f, far = std::sqrt(w) - 3;
  float centre = 0, tail = 0;
#pragma GCC unroll 9
  for (int i = 0; i < 9; ++i) {
    centre = centre * near + kCentre[i];
    tail = tail * far + kTail[i];
  }
  return (w < 5 ? centre : tail) * x;
}

inline float normal(Key key, Size i) {
  const float uniform = int32_t(key.bits(0, uint32_t(i)) >> 9) * 0x1p-22f + (0x1p-24f - 1);
  return 1.41421356f * inverse_erf(uniform);
}

template <class T>
void draw_matrix(const Team& team, Key trial, bool gaussian, Size m, Size n, T* A) {
  const Key own = trial.fold_in(0).fold_in(m).fold_in(n), key = {own.bits(0, 0), own.bits(0, 1)};
  constexpr Size kWidth = 256;  // columns, which stay in the cache until they are normalised
  team.for_each(divide_up(n, kWidth), repays_a_thread(50. * m * n), [&](Size part) {
    end_if_interrupted();
    const uint32_t first = uint32_t(part * kWidth), count = uint32_t(std::min(kWidth, n - first));
    double squares[kWidth] = {};
    for (uint32_t i = 0; i < m; ++i) {
      uint32_t bits[kWidth];
      T* row = A + i * n + first;
      for (uint32_t j = 0; j < count; ++j) bits[j] = key.bits(i, first + j);
      if (gaussian) {
        for (Size j = 0; j < count; ++j)
          row[j] = inverse_erf((int32_t(bits[j] >> 9) + 0.5f) * 0x1p-22f - 1);
      } else {
        for (Size j = 0; j < count; ++j) row[j] = bits[j] >> 31 ? T(-1) : T(1);
      }
      for (Size j = 0; j < count; ++j) squares[j] += row[j] * row[j];
    }
    T norms[kWidth];
    for (Size j = 0; j < count; ++j) norms[j] = T(std::sqrt(squares[j]));
    for (Size i = 0; i < m; ++i) {
      for (Size j = 0; j < count; ++j) A[i * n + first + j] /= norms[j];
    }
  });
}

struct SignalKind {
  std::string_view name;
  bool noise_in_x;
  Size k;
  float decay, noise_ratio;
};

// Adds Gaussian noise of an exact size relative to the vector.
template <class T>
void add_noise(Key key, float ratio, Size size, T* vector) {
  if (ratio == 0) return;
  std::vector<float> noise(size);
  double clean = 0, drawn = 0;
  for (Size i = 0; i < size; ++i) {
    noise[i] = normal(key, i);
    clean += double(vector[i]) * vector[i];
    drawn += double(noise[i]) * noise[i];
  }
  const T factor = T(ratio * std::sqrt(clean / drawn));
  for (Size i = 0; i < size; ++i) vector[i] += factor * noise[i];
}

template <class T>
void draw_signal(Key trial, const SignalKind& kind, const T* A, Size m, Size n, T* x, T* y) {
  const auto part = [&](Size label) {
    return trial.fold_in(label).fold_in(m).fold_in(n).fold_in(kind.k);
  };
  const Key support_key = part(1).fold_in(0), value_key = part(1).fold_in(1);

  // The atoms with the k largest uniform numbers, and of equal ones the first.
  std::vector<uint64_t> ranks(n);
  for (uint32_t j = 0; j < n; ++j) ranks[j] = uint64_t(~support_key.bits(0, j) >> 9) << 32 | j;
  std::nth_element(ranks.begin(), ranks.begin() + kind.k, ranks.end());
  std::sort(ranks.begin(), ranks.begin() + kind.k);
  std::fill_n(x, n, T(0));
  for (Size i = 0; i < kind.k; ++i) {
    const T value = normal(value_key, i), sign = value < 0 ? -1 : 1;
    x[uint32_t(ranks[i])] = kind.name == "signs"  ? sign
                            : kind.name == "flat" ? 1
                            : kind.name == "gaussian"
                                ? value
                                : sign * std::pow(T(i + 1), T(-1 / kind.decay));
  }

  std::vector<T> sent(x, x + n);
  if (kind.noise_in_x) add_noise(part(2), kind.noise_ratio, n, sent.data());
  Support used;
  for (int32_t j = 0; j < n; ++j) {
    if (sent[j] != 0) used.push_back(j);
  }
  constexpr Size kRowsAtOnce = 8;  // so that each sum need not wait for the one before
  for (Size first = 0; first < m; first += kRowsAtOnce) {
    double sums[kRowsAtOnce] = {};
    const T* rows[kRowsAtOnce];
    for (Size i = 0; i < kRowsAtOnce; ++i) rows[i] = A + std::min(first + i, m - 1) * n;
    for (const int32_t j : used) {
      for (Size i = 0; i < kRowsAtOnce; ++i) sums[i] += double(rows[i][j]) * sent[j];
    }
    for (Size i = first; i < std::min(first + kRowsAtOnce, m); ++i) y[i] = T(sums[i - first]);
  }
  if (!kind.noise_in_x) add_noise(part(2), kind.noise_ratio, m, y);
}

}  // namespace jaxsparse
