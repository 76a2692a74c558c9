// A with rescaled columns, which are called atoms. This mirrors `engine/scaling.py`.
#pragma once

#include <numeric>

#include "products.h"
#include "team.h"

namespace jaxsparse {

template <class T>
class Dictionary {
 public:
  const Size m, n;
  Row<T> scale;     // which turns a column into its atom; 0 for a zero column
  Row<T> lengths;   // of the atoms, with 1 in place of 0
  T unit_step = 1;  // what the caller's step of 1 becomes
  bool finite = true;
  Rows<T> atoms;  // if kept, a row for each
  Rows<T> gram;   // if kept

  Size measurements = m;  // the rows that were observed
  Size patterns = 0;      // how often `observe` has changed the atoms

  Dictionary(const Team& team, const T* matrix, Size m, Size n, bool normalize)
      : m(m), n(n), scale(n), lengths(n), team_(team), matrix_{matrix, n}, normalize_(normalize) {
    over_columns(1, [&](Size first, Size count) { measure_columns(first, count); });
    for (Size j = 0; j < n; ++j) {
      finite &= lengths[j] < T(0.5) / kTiny<T>;  // else its reciprocal would be flushed to 0
    }
    rescale();
  }

  // One for the rows of `whole` that `observe` picks. It has no copy of the matrix.
  Dictionary(const Dictionary& whole, bool normalize)
      : m(whole.m),
        n(whole.n),
        scale(n),
        lengths(n),
        finite(whole.finite),
        team_(whole.team_),
        matrix_(whole.matrix_),
        normalize_(normalize),
        whole_(&whole),
        mask_(m) {}

  void observe(const bool* observed) {
    rows_.resize(m);
    measurements = 0;
    for (Size i = 0; i < m; ++i) {
      mask_[i] = observed[i];
      rows_[measurements] = i;
      measurements += observed[i];
    }
    measure_columns(0, n);
    rescale();
    ++patterns;
  }

  void keep_atoms() {
    Rows<T> all(n, m);
    Support indices(n);
    std::iota(indices.begin(), indices.end(), 0);
    over_columns(4, [&](Size first, Size count) {
      copy_atoms(&indices[first], count, [&](Size i) { return all[first + i]; });
    });
    atoms = std::move(all);
  }

  // The atoms must be kept.
  void keep_gram() {
    constexpr Size kBand = 48;  // whole tiles, both down and across
    gram = Rows<T>(n, n);
    team_.for_each(divide_up(n, kBand), repays_a_thread(0.5 * n * n * m), [&](Size band) {
      end_if_interrupted();
      const Size first = band * kBand, end = std::min(first + kBand, n);
      correlate_columns(atoms.from(first), end - first, first, n - first, gram.from(first));
      for (Size j = end; j < n; ++j) {
        for (Size i = first; i < end; ++i) gram[j][i] = gram[i][j];
      }
    });
  }

  // Factors that bring short rows near the longest, as in `solvers/convex/rows.py`; none if all
  // are 1.
  std::vector<T> row_weights() const {
    constexpr T kSpread = 8;
    std::vector<T> weights(m);
    const Row<T> row(n);
    for (Size i = 0; i < m; ++i) {
      for (Size j = 0; j < n; ++j) row[j] = matrix_[i][j] * scale[j];
      weights[i] = is_observed(i) ? norm(row.data(), n) : 0;
    }
    const T least = *std::max_element(weights.begin(), weights.end()) / kSpread;
    for (T& weight : weights) weight = weight > 0 && weight < least ? least / weight : 1;
    return std::count(weights.begin(), weights.end(), 1) < m ? weights : std::vector<T>();
  }

  // Writes the atom at indices[i] to row(i).
  template <class RowOf>
  void copy_atoms(const int32_t* indices, Size count, RowOf row) const {
    if (atoms) {
      for (Size i = 0; i < count; ++i) std::copy_n(atoms[indices[i]], m, row(i));
      return;
    }
    if (whole_) {
      whole_->copy_atoms(indices, count, row);
      for (Size i = 0; i < count; ++i) {
        const Size j = indices[i];
        const T gain = scale[j] > 0 ? scale[j] / whole_->scale[j] : 0;
        T* atom = row(i);
        for (Size at = 0; at < m; ++at) atom[at] *= mask_[at] * gain;
      }
      return;
    }
    constexpr Size kRowsAtOnce = 8;  // so that neighbouring atoms share what the cache holds
    for (Size first = 0; first < m; first += kRowsAtOnce) {
      const Size end = std::min(first + kRowsAtOnce, m);
      for (Size i = 0; i < count; ++i) {
        const Size j = indices[i];
        const T factor = scale[j];
        T* atom = row(i);
        for (Size at = first; at < end; ++at) atom[at] = matrix_[at][j] * factor;
      }
    }
  }

  // An atom, where it is kept or else in `spare`.
  const T* atom(int32_t index, T* spare) const {
    if (atoms) return atoms[index];
    copy_atoms(&index, 1, [spare](Size) { return spare; });
    return spare;
  }

  // The inner products of some vectors with every atom, in one pass over A.
  void correlate(View<const T> vectors, Size rows, View<T> out) const {
    over_columns(
        rows, [&](Size first, Size count) { correlate_columns(vectors, rows, first, count, out); });
  }

  // The same in two halves, for vectors whose dictionaries share the matrix but not the scale.
  void correlate_unscaled(View<const T> vectors, Size rows, View<T> out) const {
    over_columns(rows, [&](Size first, Size count) {
      multiply(vectors, matrix_.from(0, first), rows, m, count, out.from(0, first));
    });
  }

  void apply_scale(T* products) const {
    for (Size j = 0; j < n; j += kLanes<T>)
      store(products + j, load(products + j) * load(&scale[j]));
  }

 private:
  bool is_observed(Size row) const { return !whole_ || mask_[row] > 0; }
  const T* observed_row(Size i) const { return matrix_[whole_ ? rows_[i] : i]; }

  // From the norms of the columns in `lengths`.
  void rescale() {
    T *norms = lengths.data(), *scales = scale.data();
    const T size = normalize_ ? 1 : 2 * power_of_two_near(*std::max_element(norms, norms + n));
    unit_step = size * size;
    const Vector<T> zero = {}, one = zero + 1;
    for (Size j = 0; j < n; j += kLanes<T>) {
      const Vector<T> own = load(norms + j), divisor = normalize_ ? own : one * size;
      const Vector<T> length = normalize_ ? one : own / size;
      store(scales + j, own > 0 ? 1 / divisor : zero);
      store(norms + j, length > 0 ? length : one);
    }
  }

  // Cuts the columns into parts, of which `rows` rows of results stay in the cache.
  template <class Function>
  void over_columns(Size rows, Function function) const {
    constexpr Size kPartBytes = 128 << 10;
    // One row is bound by memory, and takes as long as four would by arithmetic.
    const bool shared = repays_a_thread(double(m) * n * std::max<Size>(rows, 4));
    const Size parts =
        round_up(divide_up(rows * n * sizeof(T), kPartBytes), shared ? team_.idle() + 1 : 1);
    const Size width = round_up(divide_up(n, parts), kBlock<T>);
    team_.for_each(divide_up(n, width), shared,
                   [&](Size part) { function(part * width, std::min(width, n - part * width)); });
  }

  void correlate_columns(View<const T> vectors, Size rows, Size first, Size count,
                         View<T> out) const {
    multiply(vectors, matrix_.from(0, first), rows, m, count, out.from(0, first));
    for (Size i = 0; i < rows; ++i) {
      for (Size j = first; j < first + count; ++j) out[i][j] *= scale[j];
    }
  }

  // Puts the norms of some columns in `lengths`. They are not finite where A is not.
  void measure_columns(Size first, Size count) {
    constexpr Size kRowsAtOnce = 16;
    std::vector<double> squares(count);
    Size i = 0;
    for (; i + kRowsAtOnce <= measurements; i += kRowsAtOnce)
      add_squares<kRowsAtOnce>(i, first, squares);
    for (; i + 4 <= measurements; i += 4) add_squares<4>(i, first, squares);
    for (; i < measurements; ++i) add_squares<1>(i, first, squares);
    T* norms = lengths.data() + first;
    for (Size j = 0; j < count; ++j) norms[j] = std::sqrt(T(squares[j]));
    const T least = std::sqrt(std::sqrt(kTiny<T>));
    const auto in_range = [=](T size) {
      return (size > least) & (size <= std::numeric_limits<T>::max());
    };
    int others = 0;
    for (Size j = 0; j < count; ++j) others |= !in_range(norms[j]);
    for (Size j = 0; others && j < count; ++j) {
      if (!in_range(norms[j])) norms[j] = T(norm_at_any_scale(first + j));
    }
  }

  template <int kRows>
  void add_squares(Size row, Size first, std::vector<double>& squares) const {
    const T* part[kRows];
    for (int i = 0; i < kRows; ++i) part[i] = observed_row(row + i) + first;
    double* __restrict sums = squares.data();
    for (Size j = 0, count = squares.size(); j < count; ++j) {
      T sum = 0;
      for (int i = 0; i < kRows; ++i) sum += part[i][j] * part[i][j];
      sums[j] += sum;
    }
  }

  double norm_at_any_scale(Size j) const {
    T peak = 0;
    for (Size i = 0; i < measurements; ++i) peak = std::max(peak, std::abs(observed_row(i)[j]));
    const double unit = power_of_two_near(peak);
    double squares = 0;
    for (Size i = 0; i < measurements; ++i) {
      squares += (observed_row(i)[j] / unit) * (observed_row(i)[j] / unit);
    }
    return unit * std::sqrt(squares);
  }

  const Team& team_;
  View<const T> matrix_;
  const bool normalize_;
  const Dictionary* whole_ = nullptr;
  std::vector<T> mask_;     // 1 on the observed rows
  std::vector<Size> rows_;  // which those are
};

}  // namespace jaxsparse
