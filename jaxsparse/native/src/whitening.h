// The equivalent system with orthonormal rows, for m <= n, and the way back from it.
// This mirrors `steps/whitening.py` and `engine/whitened.py`.
#pragma once

#include "least_squares.h"
#include "problem.h"

namespace jaxsparse {

template <class T>
class Whitening {
 public:
  const Dictionary<T> given;

  Whitening(const Team& team, const T* A, Size m, Size n, bool normalize)
      : given(team, A, m, n, normalize), rows_(m, m), lengths_(n), matrix_(m * n) {
    if (!given.finite) return;
    // Rows of one length, so that a short one is not taken for a dependent one.
    const Rows<T> even(m, n), white(m, n);
    std::vector<T> row_lengths(m);
    for (Size i = 0; i < m; ++i) {
      for (Size j = 0; j < n; ++j) even[i][j] = A[i * n + j] * given.scale[j];
      const T length = norm(even[i], n), divisor = row_lengths[i] = length > 0 ? length : 1;
      for (Size j = 0; j < n; ++j) even[i][j] /= divisor;
    }
    const auto sizes = by_cholesky(team, even, white);
    set_noise_gain(sizes ? *sizes : by_gram_schmidt(even, white), row_lengths);

    for (Size i = 0; i < m; ++i) {
      for (Size j = 0; j < n; ++j) lengths_[j] += white[i][j] * white[i][j];
    }
    // With `normalize` the columns get their sizes back. Without, y is scaled as they were.
    const Row<T> sizes_back(n);
    for (Size j = 0; j < n; ++j) {
      lengths_[j] = std::sqrt(lengths_[j]);
      sizes_back[j] = normalize && given.scale[j] > 0 ? 1 / given.scale[j] : 1;
      if (!normalize && given.scale[j] > 0) y_factor_ = given.scale[j];
    }
    for (Size i = 0; i < m; ++i) {
      for (Size j = 0; j < n; ++j) matrix_[i * n + j] = white[i][j] * sizes_back[j];
    }
  }

  // LA, on which x is in the caller's scale.
  const T* matrix() const { return matrix_.data(); }

  // Ly, for a y that need not be padded.
  Row<T> mapped(const T* y) const {
    Row<T> scaled(given.m), image(given.m);
    for (Size i = 0; i < given.m; ++i) scaled[i] = y[i] * y_factor_;
    apply(scaled.data(), image.data());
    return image;
  }

  // The fit on the support of `white`, in its order. `residual` is set to that of the fit.
  Outcome<T> last_fit(const Problem<T>& problem, Outcome<T> white, T* residual) const {
    Sparse<T> fit = {white.x.indices, {}};
    std::sort(fit.indices.begin(), fit.indices.end());
    Fitter<T>(given, std::max<Size>(fit.size(), 1)).fit(problem.y.data(), fit, residual);
    for (Size i = 0; i < fit.size(); ++i) {
      white.x.values[i] = fit.values[place_in(fit.indices, white.x.indices[i])];
    }
    white.residual_norm = norm(residual, given.m);
    return white;
  }

  // Whether noise, as whitening amplified it, may have decided which atoms x has.
  bool is_drowned(const Problem<T>& problem, const Outcome<T>& fit, const T* residual) const {
    constexpr T kRiskyNoiseGain = 4, kDrift = 32;
    const Size m = given.m, used = fit.x.size();
    if (problem.k == 0 || !(noise_gain_ >= kRiskyNoiseGain)) return false;
    if (used >= m && m < given.n) return true;
    if (!(fit.residual_norm > kDrift * problem.noise_floor())) return false;
    const Row<T> image(m);
    apply(residual, image.data());
    const double noise = std::max(squares(image.data()), squares(residual) * energy_ / m);
    const double by_chance = std::sqrt(noise * 2 * std::log(given.n) / std::max<Size>(m - used, 1));
    for (Size i = 0; i < used; ++i) {
      if (std::abs(fit.x.values[i]) * lengths_[fit.x.indices[i]] < by_chance) return true;
    }
    return used == 0;
  }

 private:
  // Each of these two sets `rows_` and `white`, and gives the sizes that the rows were divided by.

  std::optional<std::vector<double>> by_cholesky(const Team& team, View<T> even, View<T> white) {
    constexpr Size kBand = 48;
    const Size m = given.m, n = given.n, bands = divide_up(m, kBand);
    const bool shared = repays_a_thread(0.5 * m * m * n);
    Factor<T> factor(m);
    const View<T> upper = factor.entries();
    std::vector<const T*> starts(m);
    for (Size i = 0; i < m; ++i) starts[i] = even[i];
    gram_of(starts.data(), m, n, upper);
    if (!factor.decompose(m)) return std::nullopt;

    std::vector<double> sizes(m);
    std::vector<T> above(m);
    for (Size i = 0; i < m; ++i) {
      end_if_interrupted();
      for (Size l = 0; l < i; ++l) above[l] = upper[l][i];
      rows_[i][i] = 1;
      subtract_rows(rows_[i], above.data(), [&](Size l) { return rows_[l]; }, i, i, rows_[i]);
      for (Size l = 0; l <= i; ++l) rows_[i][l] /= upper[i][i];
      sizes[i] = upper[i][i];
    }
    team.for_each(bands, shared, [&](Size band) {
      const Size first = band * kBand, end = std::min(first + kBand, m);
      multiply<T>(rows_.from(first), even, end - first, end, n, white.from(first));
    });
    for (Size i = 0; i < m; ++i) {
      if (!(std::abs(energy(white[i], n) - 1) <= 4 * std::sqrt(kEpsilon<T>))) return std::nullopt;
    }
    return sizes;
  }

  // The rows are C times orthonormal ones. L is the pseudo-inverse of C.
  std::vector<double> by_gram_schmidt(View<T> even, View<T> white) {
    const Size m = given.m, n = given.n;
    const Rows<double> precise(m + 1, n);
    for (Size i = 0; i < m; ++i) std::copy_n(even[i], n, precise[i]);
    const Equations columns = reduced(precise, m, n, kRankCutoff * kEpsilon<T>);
    const Size rank = columns.count();
    const View<double> dual = columns.rows;
    const Rows<double> triangle(rank, rank);
    std::vector<double> sizes(rank);
    for (Size i = 0; i < rank; ++i) {
      end_if_interrupted();
      const double size = sizes[i] = norm(dual[i], m);
      for (Size at = 0; at < m; ++at) dual[i][at] /= size;
      for (Size j = i + 1; j < rank; ++j) {
        subtract(dual[j], triangle[i][j] = dot(dual[i], dual[j], m), dual[i], m, dual[j]);
      }
    }
    for (Size i = rank - 1; i >= 0; --i) {
      const auto later = [&](Size j) { return dual[i + 1 + j]; };
      subtract_rows(dual[i], triangle[i] + i + 1, later, rank - i - 1, m, dual[i]);
      for (Size at = 0; at < m; ++at) dual[i][at] /= sizes[i];
    }
    rows_ = Rows<T>(m, m);
    for (Size i = 0; i < rank; ++i) std::copy_n(dual[i], m, rows_[i]);
    multiply<T>(rows_, even, m, m, n, white);
    return sizes;
  }

  // Also takes the lengths of A's rows into L.
  void set_noise_gain(const std::vector<double>& sizes, const std::vector<T>& row_lengths) {
    const Size m = given.m, rank = std::max<Size>(sizes.size(), 1);
    double typical = 0;
    for (const double size : sizes) typical += std::log(size) / rank;
    for (Size i = 0; i < m; ++i) {
      typical += std::log(row_lengths[i]) / m;
      for (Size l = 0; l < m; ++l) rows_[i][l] /= row_lengths[l];
      energy_ += squares(rows_[i]);
    }
    noise_gain_ = energy_ * std::exp(2 * typical) / rank;
  }

  void apply(const T* vector, T* image) const {
    dots(vector, [&](Size i) { return rows_[i]; }, given.m, given.m, image);
  }

  // In double precision, where they cannot overflow.
  double squares(const T* vector) const {
    double sums[4] = {};
    for (Size i = 0; i < given.m; i += 4) {
      for (int j = 0; j < 4; ++j) sums[j] += double(vector[i + j]) * vector[i + j];
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  Rows<T> rows_;    // L, for the atoms
  Row<T> lengths_;  // of L times each atom
  std::vector<T> matrix_;
  T y_factor_ = 1;
  double energy_ = 0, noise_gain_ = 0;
};

}  // namespace jaxsparse
