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

  // In place, on pairs of words or of vectors. The rounds form a chain, so several run side by
  // side.
  template <int kPairs, class Words>
  void hash(Words (&a)[kPairs], Words (&b)[kPairs]) const {
    constexpr int kRotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
    const uint32_t keys[3] = {first, second, first ^ second ^ 0x1BD11BDA};
    for (int i = 0; i < kPairs; ++i) a[i] += first, b[i] += second;
#pragma GCC unroll 20
    for (uint32_t round = 0; round < 20; ++round) {
      const uint32_t block = round / 4, bits = kRotations[block % 2][round % 4];
#pragma GCC unroll 4
      for (int i = 0; i < kPairs; ++i) {
        a[i] += b[i];
        b[i] = (b[i] << bits | b[i] >> (32 - bits)) ^ a[i];
        if (round % 4 < 3) continue;
        a[i] += keys[(block + 1) % 3];
        b[i] += keys[(block + 2) % 3] + block + 1;
      }
    }
  }

  // This is also key number `label` of a split.
  Key fold_in(Size label) const {
    uint32_t a[] = {0}, b[] = {uint32_t(label)};
    hash(a, b);
    return {a[0], b[0]};
  }

  uint32_t bits(Size i) const { return fold_in(i).first ^ fold_in(i).second; }

  // `out` must be padded.
  void bits_of_row(uint32_t row, uint32_t column, Size count, uint32_t* out) const {
    using Words = Vector<uint32_t>;
    constexpr uint32_t kStep = kLanes<uint32_t>;
    Words columns = {};
    for (uint32_t lane = 0; lane < kStep; ++lane) columns[lane] = column + lane;
    for (uint32_t at = 0; at < count; at += 4 * kStep) {
      Words a[4], b[4];
      for (uint32_t i = 0; i < 4; ++i) a[i] = Words{} + row, b[i] = columns + (at + i * kStep);
      hash(a, b);
      for (uint32_t i = 0; i < 4; ++i) store(out + at + i * kStep, a[i] ^ b[i]);
    }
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

// `kSmaller` changes nothing, but keeps the square rounded as XLA's is, rather than fused.
inline float tail_depth(float x) { return -logarithm(1 - kSmaller(x * x, 1.f)); }

// Giles's (2010) approximation in single precision, which XLA uses too. w is the tail depth.
inline float inverse_erf(float x, float w) {
  constexpr float kCentre[] = {2.81022636e-08f,  3.43273939e-07f, -3.5233877e-06f,
                               -4.39150654e-06f, 0.00021858087f,  -0.00125372503f,
                               -0.00417768164f,  0.246640727f,    1.50140941f};
  constexpr float kTail[] = {-0.000200214257f, 0.000100950558f, 0.00134934322f,
                             -0.00367342844f,  0.00573950773f,  -0.0076224613f,
                             0.00943887047f,   1.00167406f,     2.83297682f};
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
  const float uniform = int32_t(key.bits(i) >> 9) * 0x1p-22f + (0x1p-24f - 1);
  return 1.41421356f * inverse_erf(uniform, tail_depth(uniform));
}

template <class T>
void draw_matrix(const Team& team, Key trial, bool gaussian, Size m, Size n, T* A) {
  const Key own = trial.fold_in(0).fold_in(m).fold_in(n), key = {own.bits(0), own.bits(1)};
  constexpr Size kWidth = 2048;
  team.for_each(divide_up(n, kWidth), repays_a_thread(50. * m * n), [&](Size part) {
    const uint32_t first = uint32_t(part * kWidth), count = uint32_t(std::min(kWidth, n - first));
    std::vector<double> squares(count);
    const Row<uint32_t> bits(count);
    std::vector<float> levels(count), logs(count);
    for (uint32_t i = 0; i < m; ++i) {
      end_if_interrupted();
      T* row = A + i * n + first;
      key.bits_of_row(i, first, count, bits.data());
      if (gaussian) {  // in short loops, of which the processor can overlap several turns
        for (Size j = 0; j < count; ++j) levels[j] = (int32_t(bits[j] >> 9) + 0.5f) * 0x1p-22f - 1;
        for (Size j = 0; j < count; ++j) logs[j] = tail_depth(levels[j]);
        for (Size j = 0; j < count; ++j) row[j] = inverse_erf(levels[j], logs[j]);
      } else {
        for (Size j = 0; j < count; ++j) row[j] = bits[j] >> 31 ? T(-1) : T(1);
      }
      for (Size j = 0; j < count; ++j) squares[j] += row[j] * row[j];
    }
    std::vector<T> norms(count);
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
  for (uint32_t j = 0; j < n; ++j) ranks[j] = uint64_t(~support_key.bits(j) >> 9) << 32 | j;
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
