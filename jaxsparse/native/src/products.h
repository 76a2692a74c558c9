// Products of vectors and matrices. Unless a comment says otherwise, rows must be padded.
//
// Each entry is summed in an order that depends on its length alone. So an answer is the same to
// the last bit, whichever problems share its batch and however many threads run.
#pragma once

#include "vectors.h"

namespace jaxsparse {

// A longer sum is cut in halves. Added one by one, equal terms would all round the same way.
constexpr Size kLongestSum = 1024;

template <class T>
Size middle_of(Size first, Size end) {
  return first + round_up((end - first) / 2, kBlock<T>);
}

// out[i][j] = <left[i], right[j]> over some entries, for a tile that fits the registers.
template <int kLeft, int kRight, class T>
void dot_tile(const T* const* left, const T* const* right, Size first, Size end,
              T (&out)[kLeft][kRight]) {
  if (end - first > kLongestSum) {
    T second[kLeft][kRight];
    dot_tile(left, right, first, middle_of<T>(first, end), out);
    dot_tile(left, right, middle_of<T>(first, end), end, second);
    for (int i = 0; i < kLeft; ++i) {
      for (int j = 0; j < kRight; ++j) out[i][j] += second[i][j];
    }
    return;
  }
  Vector<T> sums[kLeft][kRight] = {};
  for (Size at = first; at < end; at += kLanes<T>) {
    for (int j = 0; j < kRight; ++j) {
      const Vector<T> entries = load(right[j] + at);
      for (int i = 0; i < kLeft; ++i) sums[i][j] += load(left[i] + at) * entries;
    }
  }
  for (int i = 0; i < kLeft; ++i) {
    for (int j = 0; j < kRight; ++j) out[i][j] = fold<T>(sums[i][j], kSum);
  }
}

// out[i][j] = <left[i], row(j)>, for j from `first` to `end`.
template <int kLeft, class T, class RowOf>
void dot_rows(const T* const* left, RowOf row, Size first, Size end, Size width, View<T> out) {
  constexpr int kRight = kLeft == 1 ? 8 : 4;
  for (Size j = first; j < end; j += kRight) {
    const T* right[kRight];
    T tile[kLeft][kRight];
    for (int c = 0; c < kRight; ++c) right[c] = row(std::min(j + c, end - 1));
    dot_tile(left, right, 0, width, tile);
    for (int i = 0; i < kLeft; ++i) {
      for (int c = 0; c < kRight; ++c) {
        if (j + c < end) out[i][j + c] = tile[i][c];
      }
    }
  }
}

// out[j] = <vector, row(j)>.
template <class T, class RowOf>
void dots(const T* vector, RowOf row, Size count, Size width, T* out) {
  dot_rows<1>(&vector, row, 0, count, width, View<T>{out, 0});
}

// The upper triangle of the rows' Gram matrix, and a few entries below it.
template <class T>
void gram_of(const T* const* rows, Size count, Size width, View<T> out) {
  const auto row = [&](Size j) { return rows[j]; };
  Size i = 0;
  for (; i + 3 <= count; i += 3) dot_rows<3>(rows + i, row, i, count, width, out.from(i));
  for (; i < count; ++i) dot_rows<1>(rows + i, row, i, count, width, out.from(i));
}

template <class T>
T dot(const T* a, const T* b, Size width) {
  if (width > kLongestSum) {
    const Size half = middle_of<T>(0, width);
    return dot(a, b, half) + dot(a + half, b + half, width - half);
  }
  Vector<T> sums[4] = {};
  for (Size at = 0; at < width; at += kBlock<T>) {
    for (int i = 0; i < 4; ++i)
      sums[i] += load(a + at + i * kLanes<T>) * load(b + at + i * kLanes<T>);
  }
  return fold<T>((sums[0] + sums[1]) + (sums[2] + sums[3]), kSum);
}

template <class T>
T energy(const T* vector, Size width) {
  return dot(vector, vector, width);
}

template <class T>
T norm(const T* vector, Size width) {
  return std::sqrt(energy(vector, width));
}

// Forms start - sum of weights[j] * row(j) on a strip of some vectors, and gives each to `use`.
template <int kVectors, class T, class RowOf, class Use>
void subtract_strip(const T* start, const T* weights, RowOf row, Size count, Use use) {
  Vector<T> sums[kVectors] = {};
  for (Size j = 0; j < count; ++j) {
    const T* entries = row(j);
    for (int i = 0; i < kVectors; ++i) sums[i] += weights[j] * load(entries + i * kLanes<T>);
  }
  for (int i = 0; i < kVectors; ++i) use(i * kLanes<T>, load(start + i * kLanes<T>) - sums[i]);
}

// out = start - sum of weights[j] * row(j). `out` may be `start`.
template <class T, class RowOf>
void subtract_rows(const T* start, const T* weights, RowOf row, Size count, Size width, T* out) {
  for (Size at = 0; at < width; at += 2 * kBlock<T>) {
    const auto strip = [&](Size j) { return row(j) + at; };
    const auto write = [&](Size offset, Vector<T> rest) { store(out + at + offset, rest); };
    if (at + kBlock<T> < width) {
      subtract_strip<8>(start + at, weights, strip, count, write);
    } else {
      subtract_strip<4>(start + at, weights, strip, count, write);
    }
  }
}

// out = start - weight * row.
template <class T>
void subtract(const T* start, T weight, const T* row, Size width, T* out) {
  for (Size at = 0; at < width; at += kLanes<T>) {
    store(out + at, load(start + at) - weight * load(row + at));
  }
}

constexpr Size kTileRows = 6;  // with two vectors across, they fill 12 of 16 registers
constexpr Size kDepth = 16;    // rows of the matrix that are read side by side
template <class T>
constexpr Size kTileWidth = 2 * kLanes<T>;

template <int kRows, class T>
inline __attribute__((always_inline)) void add_tile(View<const T> left, View<const T> right,
                                                    Size depth, bool first_part, View<T> out) {
  Vector<T> low[kRows] = {}, high[kRows] = {};
  for (Size d = 0; d < depth; ++d) {
    __builtin_prefetch(right[d] + 4 * kTileWidth<T>);
    const Vector<T> first = load(right[d]), second = load(right[d] + kLanes<T>);
    for (int i = 0; i < kRows; ++i) {
      low[i] += left[i][d] * first;
      high[i] += left[i][d] * second;
    }
  }
  for (int i = 0; i < kRows; ++i) {
    store(out[i], first_part ? low[i] : load(out[i]) + low[i]);
    store(out[i] + kLanes<T>, first_part ? high[i] : load(out[i] + kLanes<T>) + high[i]);
  }
}

// out = left * right, for `rows` x `depth` times `depth` x `width`. Only `out` must be padded.
// The rows are cut into tiles of `kRows`, and of one less.
template <class T, int kRows = kTileRows>
void multiply(View<const T> left, View<const T> right, Size rows, Size depth, Size width,
              View<T> out) {
  const Size tiles = divide_up(rows, kTileRows), tall = rows - tiles * (kRows - 1);
  if constexpr (kRows > 1) {
    if (tall <= 0) return multiply<T, kRows - 1>(left, right, rows, depth, width, out);
  }
  T edge[kDepth][kTileWidth<T>] = {};
  for (Size d = 0; d < depth; d += kDepth) {
    const Size part = std::min(kDepth, depth - d);
    for (Size at = 0; at < width; at += kTileWidth<T>) {
      View<const T> strip = right.from(d, at);
      if (at + kTileWidth<T> > width) {
        for (Size i = 0; i < part; ++i) std::copy_n(strip[i], width - at, edge[i]);
        strip = {edge[0], kTileWidth<T>};
      }
      Size i = 0;
      for (; i < tall * kRows; i += kRows) {
        add_tile<kRows>(left.from(i, d), strip, part, d == 0, out.from(i, at));
      }
      if constexpr (kRows > 1) {
        for (; i < rows; i += kRows - 1) {
          add_tile<kRows - 1>(left.from(i, d), strip, part, d == 0, out.from(i, at));
        }
      }
    }
  }
}

}  // namespace jaxsparse
