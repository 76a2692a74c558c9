// The built-in random problems of `ensembles/`, equal to them but for rounding.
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
  [[gnu::always_inline]] void hash(Words (&a)[kPairs], Words (&b)[kPairs]) const {
    constexpr int kRotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
    const uint32_t keys[3] = {first, second, first ^ second ^ 0x1BD11BDA};
    JAXSPARSE_UNROLL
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
  [[gnu::noinline]] Key fold_in(Size label) const {
    uint32_t a[] = {0}, b[] = {uint32_t(label)};
    hash(a, b);
    return {a[0], b[0]};
  }

  uint32_t bits(Size i) const {
    const Key words = fold_in(i);
    return words.first ^ words.second;
  }

  // `out` must be padded.
  [[gnu::noinline]] void bits_of_row(uint32_t row, uint32_t column, Size count,
                                     uint32_t* out) const {
    using Words = Vector<uint32_t>;
    constexpr uint32_t kStep = kLanes<uint32_t>;
    Words columns = {};
    for (uint32_t lane = 0; lane < kStep; ++lane) columns[lane] = column + lane;
    for (uint32_t at = 0; at < count; at += 4 * kStep) {
      Words a[4], b[4];
      JAXSPARSE_UNROLL
      for (uint32_t i = 0; i < 4; ++i) a[i] = Words{} + row, b[i] = columns + (at + i * kStep);
      hash(a, b);
      JAXSPARSE_UNROLL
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

[[gnu::noinline]] inline float normal(Key key, Size i) {
  const float uniform = int32_t(key.bits(i) >> 9) * 0x1p-22f + (0x1p-24f - 1);
  return 1.41421356f * inverse_erf(uniform, tail_depth(uniform));
}

// The indices that sort some numbers, of which equal ones keep their order. Only `wanted` are
// found.
[[gnu::noinline]] inline Support first_in_order(const uint32_t* numbers, Size count, Size wanted) {
  std::vector<uint64_t> ranks(count);
  for (uint32_t j = 0; j < count; ++j) ranks[j] = uint64_t(numbers[j]) << 32 | j;
  std::nth_element(ranks.begin(), ranks.begin() + wanted, ranks.end());
  std::sort(ranks.begin(), ranks.begin() + wanted);
  return Support(ranks.begin(), ranks.begin() + wanted);
}

// The start of `jax.random.permutation`, which sorts by random numbers until ties are unlikely.
[[gnu::noinline]] inline Support permutation(Key key, Size n, Size wanted) {
  Support order(n);
  std::iota(order.begin(), order.end(), 0);
  const Row<uint32_t> bits(n);
  for (int left = int(std::ceil(3 * std::log(n) / std::log(0x1p32 - 1))); left > 0; --left) {
    key.fold_in(1).bits_of_row(0, 0, n, bits.data());
    key = key.fold_in(0);
    Support places = first_in_order(bits.data(), n, left > 1 ? n : wanted);
    for (int32_t& place : places) place = order[place];
    order = places;
  }
  return order;
}

// Some entries of row i of a Gaussian or Bernoulli matrix. `bits` must be padded.
[[gnu::noinline]] inline void draw_entries(Key key, bool gaussian, uint32_t i, uint32_t first,
                                           Size count, uint32_t* bits, float* depths, float* out) {
  key.bits_of_row(i, first, count, bits);
  if (gaussian) {  // in short loops, of which the processor can overlap several turns
    for (Size j = 0; j < count; ++j) out[j] = (int32_t(bits[j] >> 9) + 0.5f) * 0x1p-22f - 1;
    for (Size j = 0; j < count; ++j) depths[j] = tail_depth(out[j]);
    for (Size j = 0; j < count; ++j) out[j] = inverse_erf(out[j], depths[j]);
  } else {
    for (Size j = 0; j < count; ++j) out[j] = bits[j] >> 31 ? -1.f : 1.f;
  }
}

template <class S>
void draw_fourier(Key key, Size m, Size n, S* A) {
  const Support rows = permutation(key, n, m);
  const Row<S> roots(n);
  for (Size j = 0; j < n; ++j) roots[j] = S(std::polar(1 / std::sqrt(m), -2 * M_PI * j / n));
  for (Size i = 0; i < m; ++i) {
    end_if_interrupted();
    for (Size j = 0, turns = 0; j < n; ++j) {
      A[i * n + j] = roots[turns];
      turns += rows[i] - (turns + rows[i] >= n ? n : 0);
    }
  }
}

template <class S>
void draw_matrix(const Team& team, Key trial, std::string_view name, Size m, Size n, S* A) {
  using T = Real<S>;
  const Key own = trial.fold_in(0).fold_in(m).fold_in(n);
  if constexpr (kIsComplex<S>) {
    if (name == "fourier") return draw_fourier(own, m, n, A);
  }
  Key keys[kParts<S>];
  for (int part = 0; part < kParts<S>; ++part) {
    const Key source = kIsComplex<S> ? own.fold_in(part) : own;
    keys[part] = {source.bits(0), source.bits(1)};
  }
  constexpr Size kWidth = 2048;
  team.for_each(divide_up(n, kWidth), repays_a_thread(50. * m * n), [&](Size strip) {
    const Size first = strip * kWidth, count = std::min(kWidth, n - first);
    const Row<double> squares(count);
    const Row<uint32_t> bits(count);
    const Rows<float> drawn(3, count);
    for (Size i = 0; i < m; ++i) {
      end_if_interrupted();
      S* row = A + i * n + first;
      for (int part = 0; part < kParts<S>; ++part) {
        float* out = std::is_same_v<S, float> ? reinterpret_cast<float*>(row) : drawn[part];
        draw_entries(keys[part], name != "bernoulli", i, first, count, bits.data(), drawn[2], out);
      }
      for (Size j = 0; j < count; ++j) {
        if constexpr (kIsComplex<S>) row[j] = S(drawn[0][j], drawn[1][j]);
        if constexpr (std::is_same_v<S, double>) row[j] = drawn[0][j];
        squares[j] += squared(row[j]);
      }
    }
    const Row<T> norms(count);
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

// Real numbers, or complex ones as their two parts.
template <class T>
struct Numbers {
  T* data;
  int parts;

  T& operator()(Size i, int part) const { return data[i * parts + part]; }
};

// Adds Gaussian noise of an exact size relative to the vector.
template <class T>
[[gnu::noinline]] void add_noise(Key key, float ratio, Size size, Numbers<T> vector) {
  if (ratio == 0) return;
  const Row<float> noise(size * vector.parts);
  double clean = 0, drawn = 0;
  for (int part = 0; part < vector.parts; ++part) {
    const Key own = vector.parts > 1 ? key.fold_in(part) : key;
    for (Size i = 0; i < size; ++i) {
      drawn += squared<double>(noise[i * vector.parts + part] = normal(own, i));
      clean += squared<double>(vector(i, part));
    }
  }
  const T factor = T(ratio * std::sqrt(clean / drawn));
  for (Size i = 0; i < size * vector.parts; ++i) vector.data[i] += factor * noise[i];
}

// y = Ax, summed in double precision.
template <class T>
[[gnu::noinline]] void measure(Numbers<const T> A, Numbers<T> x, Size m, Size n, Numbers<T> y) {
  constexpr Size kRowsAtOnce = 8;  // so that each sum need not wait for the one before
  Support used;
  for (int32_t j = 0; j < n; ++j) {
    if (x(j, 0) != 0 || x(j, x.parts - 1) != 0) used.push_back(j);
  }
  for (Size first = 0; first < m; first += kRowsAtOnce) {
    double sums[3][kRowsAtOnce] = {};  // by the power of i
    for (int pair = 0; pair < A.parts * x.parts; ++pair) {
      const int of_A = pair % A.parts, of_x = pair / A.parts;
      const T* rows[kRowsAtOnce];
      double own[kRowsAtOnce] = {};
      for (Size i = 0; i < kRowsAtOnce; ++i) rows[i] = &A(std::min(first + i, m - 1) * n, of_A);
      for (const int32_t j : used) {
        JAXSPARSE_UNROLL
        for (Size i = 0; i < kRowsAtOnce; ++i) own[i] += double(rows[i][j * A.parts]) * x(j, of_x);
      }
      for (Size i = 0; i < kRowsAtOnce; ++i) sums[of_A + of_x][i] += own[i];
    }
    for (Size i = 0; i < std::min(kRowsAtOnce, m - first); ++i) {
      y(first + i, 0) = T(sums[0][i] - sums[2][i]);
      if (y.parts > 1) y(first + i, 1) = T(sums[1][i]);
    }
  }
}

template <class T>
[[gnu::noinline]] void draw_signal(Key trial, const SignalKind& kind, Numbers<const T> A, Size m,
                                   Size n, Numbers<T> x, Numbers<T> y) {
  const auto part = [&](Size label) {
    return trial.fold_in(label).fold_in(m).fold_in(n).fold_in(kind.k);
  };
  const Key support_key = part(1).fold_in(0), value_key = part(1).fold_in(1);

  // The atoms with the k largest uniform numbers, and of equal ones the first.
  const Row<uint32_t> ranks(n);
  support_key.bits_of_row(0, 0, n, ranks.data());
  for (Size j = 0; j < n; ++j) ranks[j] = ~ranks[j] >> 9;
  const Support support = first_in_order(ranks.data(), n, kind.k);
  std::fill_n(x.data, n * x.parts, T(0));
  for (Size i = 0; i < kind.k; ++i) {
    const float value = normal(value_key, i), sign = value < 0 ? -1 : 1;
    x(support[i], 0) = kind.name == "signs"         ? sign
                       : kind.name == "flat"        ? 1
                       : kind.name == "gaussian"    ? value
                       : kind.name == "nonnegative" ? std::abs(value)
                       : kind.name == "complex"     ? value * float(M_SQRT1_2)
                                                    : sign * std::pow(T(i + 1), T(-1 / kind.decay));
    if (x.parts > 1) x(support[i], 1) = normal(value_key.fold_in(1), i) * float(M_SQRT1_2);
  }

  const Row<T> sent(n * x.parts);
  std::copy_n(x.data, n * x.parts, sent.data());
  if (kind.noise_in_x) add_noise<T>(part(2), kind.noise_ratio, n, {sent.data(), x.parts});
  measure<T>(A, {sent.data(), x.parts}, m, n, y);
  if (!kind.noise_in_x) add_noise(part(2), kind.noise_ratio, m, y);
}

}  // namespace jaxsparse
