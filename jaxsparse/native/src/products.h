// Products of vectors and matrices. Unless a comment says otherwise, rows must be padded.
// <a, b> conjugates a.
//
// Each entry is summed in an order that depends on its length alone. So an answer is the same to
// the last bit, whichever problems share its batch and however many threads run.
#pragma once

#include "interrupts.h"
#include "rows.h"

namespace jaxsparse {

// A longer sum is cut in halves. Added one by one, equal terms would all round the same way.
constexpr Size kLongestSum = 1024;

// A product of this many multiplications is worth a look at Ctrl-C.
constexpr Size kLongProduct = 1 << 16;

template <class S>
Size middle_of(Size first, Size end) {
  return first + round_up((end - first) / 2, kBlock<S>);
}

// out[i][j] = <right[j], left[i]> over some entries, for a tile that fits the registers.
template <int kLeft, int kRight, class S>
[[gnu::noinline]] void dot_tile(const S* const* left, const S* const* right, Size first, Size end,
                                S (&out)[kLeft][kRight]) {
  if (end - first > kLongestSum) {
    S second[kLeft][kRight];
    dot_tile(left, right, first, middle_of<S>(first, end), out);
    dot_tile(left, right, middle_of<S>(first, end), end, second);
    for (int i = 0; i < kLeft; ++i) {
      for (int j = 0; j < kRight; ++j) out[i][j] += second[i][j];
    }
    return;
  }
  Sum<S> sums[kLeft * kRight];
  for (Size at = first; at < end; at += kLanes<S>) {
    JAXSPARSE_UNROLL
    for (int c = 0; c < kLeft * kRight; ++c) {
      sums[c].add_product(load(right[c / kLeft] + at), load(left[c % kLeft] + at));
    }
  }
  JAXSPARSE_UNROLL
  for (int c = 0; c < kLeft * kRight; ++c) out[c % kLeft][c / kLeft] = sums[c].inner_product();
}

// out[i][j] = <rows[j], left[i]>, for j from `first` to `end`.
template <int kLeft, class S>
[[gnu::noinline]] void dot_rows(const S* const* left, RowList<S> rows, Size first, Size end,
                                Size width, View<S> out) {
  constexpr int kRight = (kLeft == 1 ? 8 : 4) / kParts<S>;
  if ((end - first) * width > kLongProduct) end_if_interrupted();
  for (Size j = first; j < end; j += kRight) {
    const S* right[kRight];
    S tile[kLeft][kRight];
    JAXSPARSE_UNROLL
    for (int c = 0; c < kRight; ++c) right[c] = rows[std::min(j + c, end - 1)];
    dot_tile(left, right, 0, width, tile);
    JAXSPARSE_UNROLL
    for (int c = 0; c < kLeft * kRight; ++c) {
      if (j + c / kLeft < end) out[c % kLeft][j + c / kLeft] = tile[c % kLeft][c / kLeft];
    }
  }
}

// out[j] = <rows[j], vector>.
template <class S>
void dots(const S* vector, RowList<S> rows, Size count, Size width, S* out) {
  dot_rows<1>(&vector, rows, 0, count, width, View<S>{out, 0});
}

// out[i][j] = <rows[j], rows[i]>, in the upper triangle and a few entries below it.
template <class S>
[[gnu::noinline]] void gram_of(RowList<S> rows, Size count, Size width, View<S> out) {
  Size i = 0;
  for (; i + 3 <= count; i += 3) {
    const S* left[] = {rows[i], rows[i + 1], rows[i + 2]};
    dot_rows<3>(left, rows, i, count, width, out.from(i));
  }
  for (; i < count; ++i) {
    const S* left = rows[i];
    dot_rows<1>(&left, rows, i, count, width, out.from(i));
  }
}

template <class S>
[[gnu::noinline]] S dot(const S* a, const S* b, Size width) {
  if (width > kLongestSum) {
    const Size half = middle_of<S>(0, width);
    return dot(a, b, half) + dot(a + half, b + half, width - half);
  }
  Sum<S> sums[4];
  for (Size at = 0; at < width; at += kBlock<S>) {
    JAXSPARSE_UNROLL
    for (int i = 0; i < 4; ++i) {
      sums[i].add_product(load(a + at + i * kLanes<S>), load(b + at + i * kLanes<S>));
    }
  }
  return ((sums[0] + sums[1]) + (sums[2] + sums[3])).inner_product();
}

template <class S>
Real<S> energy(const S* vector, Size width) {
  return dot(parts_of(vector), parts_of(vector), kParts<S> * width);
}

template <class S>
Real<S> norm(const S* vector, Size width) {
  return std::sqrt(energy(vector, width));
}

// The Frobenius norm.
template <class S>
[[gnu::noinline]] Real<S> norm(View<S> rows, Size count, Size width) {
  Real<S> total = 0;
  for (Size i = 0; i < count; ++i) total += energy(rows[i], width);
  return std::sqrt(total);
}

// Adds the squares of some rows, which need not be padded, to their columns' sums.
template <int kRows, class T>
[[gnu::noinline]] void add_squares(const T* const* rows, Size width, double* __restrict sums) {
  for (Size j = 0; j < width; ++j) {
    T sum = 0;
    JAXSPARSE_UNROLL
    for (int i = 0; i < kRows; ++i) sum += rows[i][j] * rows[i][j];
    sums[j] += sum;
  }
}

// So many entries fill the registers with their sums.
template <class S>
constexpr Size kStrip = 8 / kParts<S> * kLanes<S>;

// Forms start - sum of weights[j] * rows[j] on a strip from `at`, and gives each vector to `use`.
template <Size kWidth, class S, class Use>
[[gnu::always_inline]] inline void subtract_strip(const S* start, const S* weights, RowList<S> rows,
                                                  Size count, Size at, Use use) {
  constexpr int kVectors = kWidth / kLanes<S>;
  Sum<S> sums[kVectors];
  for (Size j = 0; j < count; ++j) {
    const S* entries = rows[j] + at;
    JAXSPARSE_UNROLL
    for (int i = 0; i < kVectors; ++i) {
      sums[i].add_multiple(weights[j], load(entries + i * kLanes<S>));
    }
  }
  JAXSPARSE_UNROLL
  for (int i = 0; i < kVectors; ++i) {
    use(at + i * kLanes<S>, load(start + at + i * kLanes<S>) - sums[i].total());
  }
}

// out = start - sum of weights[j] * rows[j]. `out` may be `start`.
template <class S>
[[gnu::noinline]] void subtract_rows(const S* start, const S* weights, RowList<S> rows, Size count,
                                     Size width, S* out) {
  if (count * width > kLongProduct) end_if_interrupted();
  const auto write = [out](Size at, Vector<S> rest) { store(out + at, rest); };
  for (Size at = 0; at < width; at += kStrip<S>) {
    if (kStrip<S> > kBlock<S> && at + kBlock<S> >= width) {
      subtract_strip<kBlock<S>>(start, weights, rows, count, at, write);
    } else {
      subtract_strip<kStrip<S>>(start, weights, rows, count, at, write);
    }
  }
}

// out = start - weight * row.
template <class S>
void subtract(const S* start, S weight, const S* row, Size width, S* out) {
  for (Size at = 0; at < width; at += kLanes<S>) {
    store(out + at, load(start + at) - times(weight, load(row + at)));
  }
}

// out = factor * row.
template <class S>
void scale_row(Real<S> factor, const S* row, Size width, S* out) {
  for (Size at = 0; at < width; at += kLanes<S>) store(out + at, factor * load(row + at));
}

template <class S>
constexpr Size kTileRows = 6 / kParts<S>;  // with two vectors across, they fill 12 of 16 registers
template <class S>
constexpr Size kTileWidth = 2 * kLanes<S>;
constexpr Size kDepth = 16;  // rows of the matrix that are read side by side

template <int kRows, class S>
[[gnu::always_inline]] inline void add_tile(View<const S> left, View<const S> right, Size depth,
                                            bool first_part, View<S> out) {
  Sum<S> low[kRows], high[kRows];
  for (Size d = 0; d < depth; ++d) {
    __builtin_prefetch(right[d] + 4 * kTileWidth<S>);
    const Vector<S> first = load(right[d]), second = load(right[d] + kLanes<S>);
    JAXSPARSE_UNROLL
    for (int i = 0; i < kRows; ++i) {
      low[i].add_multiple(left[i][d], first);
      high[i].add_multiple(left[i][d], second);
    }
  }
  JAXSPARSE_UNROLL
  for (int i = 0; i < kRows; ++i) {
    const Vector<S> first = low[i].total_of_conjugates(), second = high[i].total_of_conjugates();
    store(out[i], first_part ? first : load(out[i]) + first);
    store(out[i] + kLanes<S>, first_part ? second : load(out[i] + kLanes<S>) + second);
  }
}

// The rows are cut into tiles of `kRows`, and of one less.
template <class S, int kRows = kTileRows<S>>
[[gnu::noinline]] void multiply_by_tiles(View<const S> left, View<const S> right, Size rows,
                                         Size depth, Size width, View<S> out) {
  const Size tiles = divide_up(rows, kTileRows<S>), tall = rows - tiles * (kRows - 1);
  if constexpr (kRows > 1) {
    if (tall <= 0) return multiply_by_tiles<S, kRows - 1>(left, right, rows, depth, width, out);
  }
  S edge[kDepth][kTileWidth<S>] = {};
  for (Size d = 0; d < depth; d += kDepth) {
    const Size part = std::min(kDepth, depth - d);
    for (Size at = 0; at < width; at += kTileWidth<S>) {
      View<const S> strip = right.from(d, at);
      if (at + kTileWidth<S> > width) {
        copy_rows<S>(strip, part, width - at, {edge[0], kTileWidth<S>});
        strip = {edge[0], kTileWidth<S>};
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

// out = left * conj(right), for `rows` x `depth` times `depth` x `width`. Only `out` must be
// padded.
template <class S>
[[gnu::noinline]] void multiply(ConstView<S> left, ConstView<S> right, Size rows, Size depth,
                                Size width, View<S> out) {
  end_if_interrupted();
  if (depth <= 2 * kLongestSum) return multiply_by_tiles(left, right, rows, depth, width, out);
  const Size half = round_up(depth / 2, kDepth);
  const Rows<S> second(rows, width);
  multiply(left, right, rows, half, width, out);
  multiply<S>(left.from(0, half), right.from(half), rows, depth - half, width, second);
  for (Size i = 0; i < rows; ++i) subtract(out[i], S(-1), second[i], width, out[i]);
}

}  // namespace jaxsparse
