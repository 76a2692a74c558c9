// The equivalent system with orthonormal rows, for m <= n, and the way back from it.
// This mirrors `steps/whitening.py` and `engine/whitened.py`.
#pragma once

#include "nonnegative.h"

namespace jaxsparse {

// The fit on the support of `white`, in its order. `residual` is set to that of the fit.
template <class S>
[[gnu::noinline]] Outcome<S> last_fit(const Dictionary<S>& A, const Problem<S>& problem,
                                      const Outcome<S>& white, View<S> residual) {
  Support order;
  for (const int32_t j : white.x.indices) {
    if (A.scale[j] > 0) order.push_back(j);
  }
  Sparse<S> fit = {order, {}};
  sort(fit.indices);
  Fitter<S> fitter(A, std::max<Size>(fit.size(), 1));
  feasible_fit(A, fitter, problem, fit, residual);
  const auto has_left = [&](int32_t j) { return find_in(fit.indices, j) < 0; };
  order.erase(std::remove_if(order.begin(), order.end(), has_left), order.end());
  Outcome<S> found = {{}, norm(residual, A.channels, A.m), white.verdict, white.num_steps};
  found.x.reorder(fit, order, A.channels);
  return found;
}

template <class S>
class Whitening {
  using T = Real<S>;
  using W = Wide<S>;

 public:
  Rows<S> matrix;  // LA, on which x is in the caller's scale

  [[gnu::noinline]] Whitening(const Team& team, const Dictionary<S>& given, bool normalize)
      : matrix(given.m, given.n), given_(given), rows_(given.m, given.m), lengths_(given.n) {
    if (!given.finite) return;
    // Rows of one length, so that a short one is not taken for a dependent one.
    const Size m = given.m, n = given.n;
    const Rows<S> even(m, n);
    const Row<T> row_lengths(m);
    for (Size i = 0; i < m; ++i) {
      given.scale_columns(given.matrix[i], 0, n, even[i]);
      row_lengths[i] = norm(even[i], n);
      if (row_lengths[i] > 0) scale_row(1 / row_lengths[i], even[i], n, even[i]);
    }
    if (!by_cholesky(team, even, row_lengths.data())) by_gram_schmidt(even);
    set_noise_gain(row_lengths.data());

    // With `normalize` the columns get their sizes back. Without, y is scaled as they were.
    const Row<T> sizes_back(n);
    for (Size j = 0; j < n; ++j) {
      sizes_back[j] = normalize && given.scale[j] > 0 ? 1 / given.scale[j] : 1;
      if (!normalize && given.scale[j] > 0) y_factor_ = given.scale[j];
    }
    for (Size i = 0; i < m; ++i) {
      S* row = matrix[i];
      for (Size j = 0; j < n; ++j) lengths_[j] += squared(row[j]);
      for (Size j = 0; j < n; ++j) row[j] = conjugate(row[j]) * sizes_back[j];
    }
    for (Size j = 0; j < n; ++j) lengths_[j] = std::sqrt(lengths_[j]);
  }

  // Ly, for channels that need not be padded.
  [[gnu::noinline]] Rows<S> mapped(View<const S> y) const {
    const Row<S> scaled(given_.m);
    Rows<S> images(given_.channels, given_.m);
    for (Size c = 0; c < given_.channels; ++c) {
      std::copy_n(y[c], given_.m, scaled.data());
      scale_row(y_factor_, scaled.data(), given_.m, scaled.data());
      dots(scaled.data(), rows_, given_.m, given_.m, images[c]);
    }
    return images;
  }

  // Whether noise, as whitening amplified it, may have decided which atoms of A the fit has.
  [[gnu::noinline]] bool is_noise_dominated(const Dictionary<S>& A, const Problem<S>& problem,
                                            const Outcome<S>& fit, View<const S> residual) const {
    constexpr T kRiskyNoiseGain = 4, kDrift = 32;
    const Size m = A.measurements, used = fit.x.size();
    if (problem.k == 0 || !(noise_gain_ >= kRiskyNoiseGain)) return false;
    if (used >= m && m < A.n) return true;
    if (!(fit.residual_norm > kDrift * problem.noise_floor())) return false;
    const Row<S> image(A.m);
    double noise = 0;
    for (Size c = 0; c < A.channels; ++c) {
      dots(residual[c], rows_, A.m, A.m, image.data());
      noise += std::max(squares(image.data()), squares(residual[c]) * energy_ / m);
    }
    const double by_chance = noise * 2 * std::log(A.n) / std::max<Size>(m - used, 1);
    const auto label = [&](Size i) { return A.groups ? A.groups->label_of(fit.x.indices[i]) : i; };
    const Row<double> terms(A.groups ? A.groups->count + 1 : used);
    for (Size i = 0; i < used; ++i) {
      const int32_t j = fit.x.indices[i];
      const double length = lengths_[j] * (A.scale[j] / given_.scale[j]);
      for (Size c = 0; c < A.channels; ++c) terms[label(i)] += squared(W(fit.x.of(c)[i]) * length);
    }
    for (Size i = 0; i < used; ++i) {
      if (terms[label(i)] < by_chance) return true;
    }
    return used == 0;
  }

 private:
  // Each of these two sets `rows_` and the conjugate of `matrix`, and notes the sizes that the rows
  // were divided by.

  [[gnu::noinline]] bool by_cholesky(const Team& team, View<S> even, const T* row_lengths) {
    constexpr Size kBand = 48;
    const Size m = given_.m, n = given_.n;
    Factor<S> factor(m);
    const View<S> upper = factor.entries();
    gram_of(even, m, n, upper);
    for (Size i = 0; i < m; ++i) upper[i][i] += T(row_lengths[i] == 0);
    if (!factor.decompose(m)) return false;

    const Row<S> above(m);
    for (Size i = 0; i < m; ++i) {
      if (row_lengths[i] == 0) continue;
      for (Size l = 0; l < i; ++l) above[l] = upper[l][i];
      rows_[i][i] = 1;
      subtract_rows(rows_[i], above.data(), rows_, i, i, rows_[i]);
      scale_row(1 / std::real(upper[i][i]), rows_[i], i + 1, rows_[i]);
      log_volume_ += std::log(std::real(upper[i][i])), ++rank_;
    }
    team.for_each(divide_up(m, kBand), repays_a_thread(0.5 * m * m * n), [&](Size band) {
      const Size first = band * kBand, end = std::min(first + kBand, m);
      multiply(rows_.from(first), even, end - first, end, n, matrix.from(first));
    });
    for (Size i = 0; i < m; ++i) {
      const T error = std::abs(energy(matrix[i], n) - (row_lengths[i] > 0));
      if (!(error <= 4 * std::sqrt(kEpsilon<T>))) return false;
    }
    return true;
  }

  // The rows are C times orthonormal ones. L is the pseudo-inverse of C.
  [[gnu::noinline]] void by_gram_schmidt(View<S> even) {
    const Size m = given_.m, n = given_.n;
    const Rows<W> precise(m + 1, n);
    for (Size i = 0; i < m; ++i) std::copy_n(even[i], n, precise[i]);
    const Equations<W> columns = reduced<W>(precise, m, n, kRankCutoff * kEpsilon<T>);
    const View<W> dual = columns.rows;
    rank_ = columns.count, log_volume_ = 0;
    const Rows<W> triangle(rank_, rank_);
    const Row<double> sizes(rank_);
    for (Size i = 0; i < rank_; ++i) {
      end_if_interrupted();
      log_volume_ += std::log(sizes[i] = norm(dual[i], m));
      scale_row(1 / sizes[i], dual[i], m, dual[i]);
      for (Size j = i + 1; j < rank_; ++j) {
        triangle[i][j] = dot(dual[j], dual[i], m);
        subtract(dual[j], conjugate(triangle[i][j]), dual[i], m, dual[j]);
      }
    }
    rows_ = Rows<S>(m, m);
    for (Size i = rank_ - 1; i >= 0; --i) {
      subtract_rows(dual[i], triangle[i] + i + 1, dual.from(i + 1), rank_ - i - 1, m, dual[i]);
      scale_row(1 / sizes[i], dual[i], m, dual[i]);
      for (Size at = 0; at < m; ++at) rows_[i][at] = S(dual[i][at]);
    }
    multiply(rows_, even, m, m, n, matrix);
  }

  // Also takes the lengths of A's rows into L.
  [[gnu::noinline]] void set_noise_gain(const T* row_lengths) {
    const Size m = given_.m, rank = std::max<Size>(rank_, 1);
    const Row<T> factors(m);
    double log_lengths = 0;
    Size filled = 0;
    for (Size i = 0; i < m; ++i) {
      if (!(row_lengths[i] > 0)) continue;
      factors[i] = 1 / row_lengths[i];
      log_lengths += std::log(row_lengths[i]), ++filled;
    }
    for (Size i = 0; i < m; ++i) {
      for (Size l = 0; l < m; ++l) rows_[i][l] *= factors[l];
      energy_ += squares(rows_[i]);
    }
    const double typical = log_volume_ / rank + log_lengths / std::max<Size>(filled, 1);
    noise_gain_ = energy_ * std::exp(2 * typical) / rank;
  }

  // In double precision, where they cannot overflow.
  [[gnu::noinline]] double squares(const S* vector) const {
    double sums[4] = {};
    for (Size i = 0; i < given_.m; i += 4) {
      for (int j = 0; j < 4; ++j) sums[j] += squared(W(vector[i + j]));
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  const Dictionary<S>& given_;
  Rows<S> rows_;    // the conjugate of L, for the atoms
  Row<T> lengths_;  // of L times each atom
  T y_factor_ = 1;
  Size rank_ = 0;
  double log_volume_ = 0, energy_ = 0, noise_gain_ = 0;
};

}  // namespace jaxsparse
