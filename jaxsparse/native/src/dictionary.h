// A with rescaled columns, which are called atoms. This mirrors `engine/scaling.py`.
#pragma once

#include "groups.h"
#include "products.h"
#include "team.h"

namespace jaxsparse {

template <class S>
class Kept;

template <class S>
class Dictionary : public Structure {
  using T = Real<S>;

 public:
  const Size m, n;
  const View<const S> matrix;
  Row<T> norms;     // of the columns
  Row<T> scale;     // which turns a column into its atom; 0 for one that must not be chosen
  Row<T> lengths;   // of the atoms before any are kept, with 1 in place of 0
  T unit_step = 1;  // what the caller's step of 1 becomes
  bool finite = true;
  Rows<S> atoms;                  // if stored, a row for each
  Rows<S> gram;                   // if stored; row i has the correlations of atom i
  Row<T> energies{0};             // its diagonal
  Rows<T> row_weights;            // from `weigh_rows`, unless all are 1
  const Kept<S>* kept = nullptr;  // if the span of some atoms has been taken out

  Size measurements = m;  // the rows that were observed
  Size patterns = 0;      // how often `observe` has changed the atoms

  [[gnu::noinline]] Dictionary(const Team& team, View<const S> matrix, Size m, Size n,
                               bool normalize, Structure structure)
      : Dictionary(team, matrix, m, n, normalize, structure, nullptr) {
    over_columns(1, [&](Size first, Size count) { measure_columns(first, count); });
    for (Size j = 0; j < n; ++j) {
      finite &= norms[j] < T(0.5) / kTiny<T>;  // else its reciprocal would be flushed to 0
    }
    rescale();
  }

  // One for the rows of `whole` that `observe` picks. It has no copy of the matrix.
  Dictionary(const Dictionary& whole, bool normalize)
      : Dictionary(whole.team_, whole.matrix, whole.m, whole.n, normalize, whole, &whole) {
    finite = whole.finite;
  }

  [[gnu::noinline]] ~Dictionary() = default;

  // The most atoms in a support of so many atoms or groups.
  Size room(Size count) const { return groups ? groups->room(count) : std::min(count, n); }

  [[gnu::noinline]] void observe(const bool* observed) {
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

  [[gnu::noinline]] void store_atoms() {
    Rows<S> all(n, m);
    const Row<int32_t> indices(n);
    const Row<S*> rows(n);
    for (Size j = 0; j < n; ++j) indices[j] = int32_t(j), rows[j] = all[j];
    over_columns(4,
                 [&](Size first, Size count) { copy_atoms(&indices[first], count, &rows[first]); });
    atoms = std::move(all);
  }

  // The atoms must be stored.
  [[gnu::noinline]] void store_gram() {
    constexpr Size kBand = 48;  // whole tiles, both down and across
    gram = Rows<S>(n, n);
    team_.for_each(divide_up(n, kBand), repays_a_thread(0.5 * n * n * m), [&](Size band) {
      const Size first = band * kBand, end = std::min(first + kBand, n);
      correlate_columns(atoms.from(first), end - first, first, n - first, gram.from(first));
      for (Size j = end; j < n; ++j) {
        for (Size i = first; i < end; ++i) gram[j][i] = conjugate(gram[i][j]);
      }
    });
    energies = Row<T>(n);
    for (Size j = 0; j < n; ++j) energies[j] = std::real(gram[j][j]);
  }

  // Factors that bring short rows near the longest, as in `solvers/convex/rows.py`.
  [[gnu::noinline]] void weigh_rows() {
    constexpr T kSpread = 8;
    if (kept) return;  // whose span may leave nothing but rounding of a row
    Rows<T> found(1, m);
    T* weights = found[0];
    const Row<S> row(n);
    for (Size i = 0; i < m; ++i) {
      scale_columns(matrix[i], 0, n, row.data());
      weights[i] = !whole_ || mask_[i] > 0 ? norm(row.data(), n) : 0;
    }
    const T least = peak_of(weights, m) / kSpread;
    for (Size i = 0; i < m; ++i)
      weights[i] = weights[i] > 0 && weights[i] < least ? least / weights[i] : 1;
    row_weights = std::count(weights, weights + m, 1) < m ? std::move(found) : Rows<T>();
  }

  // Writes the atom at indices[i] to rows[i].
  [[gnu::noinline]] void copy_atoms(const int32_t* indices, Size count, S* const* rows) const {
    if (atoms) {
      for (Size i = 0; i < count; ++i) std::copy_n(atoms[indices[i]], m, rows[i]);
      return;
    }
    if (whole_) {
      whole_->copy_atoms(indices, count, rows);
      for (Size i = 0; i < count; ++i) {
        const Size j = indices[i];
        const T gain = scale[j] > 0 ? scale[j] / whole_->scale[j] : 0;
        for (Size at = 0; at < m; ++at) rows[i][at] *= mask_[at] * gain;
      }
      return;
    }
    constexpr Size kRowsAtOnce = 8;  // so that neighbouring atoms share what the cache holds
    for (Size first = 0; first < m; first += kRowsAtOnce) {
      const Size end = std::min(first + kRowsAtOnce, m);
      for (Size i = 0; i < count; ++i) {
        const Size j = indices[i];
        const T factor = scale[j];
        S* atom = rows[i];
        for (Size at = first; at < end; ++at) atom[at] = matrix[at][j] * factor;
      }
    }
  }

  // An atom, where it is stored or else in `spare`.
  const S* atom(int32_t index, S* spare) const {
    if (atoms) return atoms[index];
    copy_atoms(&index, 1, &spare);
    return spare;
  }

  // The inner products of every atom with some vectors, in one pass over A.
  [[gnu::noinline]] void correlate(View<const S> vectors, Size rows, View<S> out) const {
    over_columns(
        rows, [&](Size first, Size count) { correlate_columns(vectors, rows, first, count, out); });
  }

  // The same with every column, for vectors whose dictionaries share the matrix but not the scale.
  [[gnu::noinline]] void correlate_unscaled(View<const S> vectors, Size rows, View<S> out) const {
    over_columns(rows, [&](Size first, Size count) {
      multiply(vectors, matrix.from(0, first), rows, m, count, out.from(0, first));
    });
  }

  // Multiplies some entries of a row by their columns' scales.
  [[gnu::noinline]] void scale_columns(const S* row, Size first, Size count, S* out) const {
    const T* scales = scale.data();
    for (Size j = first; j < first + count; ++j) out[j] = row[j] * scales[j];
  }

  // Cuts the columns into parts, of which `rows` rows of results stay in the cache.
  [[gnu::noinline]] void over_columns(Size rows,
                                      const std::function<void(Size, Size)>& function) const {
    constexpr Size kPartBytes = 128 << 10;
    // One row is bound by memory, and takes as long as four would by arithmetic.
    const bool shared = repays_a_thread(double(m) * n * kParts<S> * std::max<Size>(rows, 4));
    const Size parts =
        round_up(divide_up(rows * n * sizeof(S), kPartBytes), shared ? team_.idle() + 1 : 1);
    if (parts == 1) return function(0, n);
    const Size width = round_up(divide_up(n, parts), kBlock<S>);
    team_.for_each(divide_up(n, width), shared,
                   [&](Size part) { function(part * width, std::min(width, n - part * width)); });
  }

 private:
  [[gnu::noinline]] Dictionary(const Team& team, View<const S> matrix, Size m, Size n,
                               bool normalize, Structure structure, const Dictionary* whole)
      : Structure(structure),
        m(m),
        n(n),
        matrix(matrix),
        norms(n),
        scale(n),
        lengths(n),
        team_(team),
        normalize_(normalize),
        whole_(whole),
        mask_(whole ? m : 0),
        rows_(whole ? m : 0) {}

  const S* observed_row(Size i) const { return matrix[whole_ ? rows_[i] : i]; }

  [[gnu::noinline]] void rescale() {
    const T size = normalize_ ? 1 : 2 * power_of_two_near(peak_of(norms.data(), n));
    unit_step = size * size;
    const Vector<T> zero = {}, one = zero + 1;
    for (Size j = 0; j < n; j += kLanes<T>) {
      const Vector<T> own = load(&norms[j]), divisor = normalize_ ? own : one * size;
      const Vector<T> length = normalize_ ? one : own / size;
      store(&scale[j], own > 0 ? 1 / divisor : zero);
      store(&lengths[j], length > 0 ? length : one);
    }
  }

  [[gnu::noinline]] void correlate_columns(View<const S> vectors, Size rows, Size first, Size count,
                                           View<S> out) const {
    multiply(vectors, matrix.from(0, first), rows, m, count, out.from(0, first));
    for (Size i = 0; i < rows; ++i) scale_columns(out[i], first, count, out[i]);
  }

  // Sets the norms of some columns. They are not finite where A is not.
  [[gnu::noinline]] void measure_columns(Size first, Size count) {
    constexpr Size kRowsAtOnce = 16;
    const Size width = kParts<S> * count;
    const Row<double> squares(width);
    const T* rows[kRowsAtOnce];
    for (Size i = 0; i < measurements;) {
      const Size left = measurements - i, taken = left >= kRowsAtOnce ? kRowsAtOnce
                                                  : left >= 4         ? 4
                                                                      : 1;
      for (Size r = 0; r < taken; ++r) rows[r] = parts_of(observed_row(i++) + first);
      (taken == 1   ? add_squares<1, T>
       : taken == 4 ? add_squares<4, T>
                    : add_squares<kRowsAtOnce, T>)(rows, width, squares.data());
    }
    T* found = norms.data() + first;
    for (Size j = 0; j < count; ++j) {
      found[j] = std::sqrt(T(kIsComplex<S> ? squares[2 * j] + squares[2 * j + 1] : squares[j]));
    }
    const T least = std::sqrt(std::sqrt(kTiny<T>));
    const auto in_range = [=](T size) {
      return (size > least) & (size <= std::numeric_limits<T>::max());
    };
    int others = 0;
    for (Size j = 0; j < count; ++j) others |= !in_range(found[j]);
    for (Size j = 0; others && j < count; ++j) {
      if (!in_range(found[j])) found[j] = T(norm_at_any_scale(first + j));
    }
  }

  [[gnu::noinline]] double norm_at_any_scale(Size j) const {
    T peak = 0;
    for (Size i = 0; i < measurements; ++i) peak = std::max(peak, peak_of(observed_row(i) + j, 1));
    const double unit = power_of_two_near(peak);
    double squares = 0;
    for (Size i = 0; i < measurements; ++i) squares += squared(Wide<S>(observed_row(i)[j]) / unit);
    return unit * std::sqrt(squares);
  }

  const Team& team_;
  const bool normalize_;
  const Dictionary* whole_;
  Row<T> mask_;     // 1 on the observed rows
  Row<Size> rows_;  // which those are
};

}  // namespace jaxsparse
