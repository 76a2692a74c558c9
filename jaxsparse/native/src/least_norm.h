// The careful fit, for atoms that are dependent or nearly so. W is a scalar in double precision.
#pragma once

#include "factor.h"

namespace jaxsparse {

// Directions shorter than this many epsilons, relative to the longest, count as rounding.
constexpr int kRankCutoff = 16;

// Linear equations, one in each row, that are rotated until the rows are orthogonal. Their lengths
// are then the singular values (Hestenes's one-sided Jacobi method).
template <class W>
struct Equations {
  Rows<W> rows;
  Row<W> sides;
  Size unknowns, count = 0;

  Equations(Size most, Size unknowns) : rows(most, unknowns), sides(most), unknowns(unknowns) {}

  [[gnu::noinline]] void orthogonalise(double tolerance) {
    constexpr int kMostSweeps = 40;
    const Row<double> energies(count);
    bool rotated = true;
    for (int sweep = 0; rotated && sweep < kMostSweeps; ++sweep) {
      rotated = false;
      for (Size i = 0; i < count; ++i) energies[i] = energy(rows[i], unknowns);
      for (Size i = 0; i < count; ++i) {
        end_if_interrupted();
        for (Size j = i + 1; j < count; ++j) {
          const W product = dot(rows[j], rows[i], unknowns);
          if (!(squared(product) > tolerance * tolerance * energies[i] * energies[j])) continue;
          const double overlap = std::abs(product);
          const double ratio = (energies[j] - energies[i]) / (2 * overlap);
          const double tangent =
              std::copysign(1 / (std::abs(ratio) + std::sqrt(1 + ratio * ratio)), ratio);
          rotate(i, j, tangent, product / overlap);
          energies[i] -= tangent * overlap;
          energies[j] += tangent * overlap;
          rotated = true;
        }
      }
    }
  }

  // Drops the equations that are rounding, and gives the rest unit length.
  [[gnu::noinline]] void truncate(double relative_cutoff) {
    double longest = 1;
    for (Size i = 0; i < count; ++i) longest = std::max(longest, norm(rows[i], unknowns));
    Size kept = 0;
    for (Size i = 0; i < count; ++i) {
      const double length = norm(rows[i], unknowns);
      if (!(length > relative_cutoff * longest)) continue;
      scale_row(1 / length, rows[i], unknowns, rows[kept]);
      sides[kept++] = sides[i] / length;
    }
    count = kept;
  }

  // The solution of least norm, once the rows are orthogonal.
  [[gnu::noinline]] void solve(W* x) const {
    std::fill_n(x, unknowns, W(0));
    for (Size i = 0; i < count; ++i) {
      subtract(x, -conjugate(sides[i]) / energy(rows[i], unknowns), rows[i], unknowns, x);
    }
    for (Size j = 0; j < unknowns; ++j) x[j] = conjugate(x[j]);
  }

 private:
  void rotate(Size i, Size j, double tangent, W phase) {
    const double cosine = 1 / std::sqrt(1 + tangent * tangent);
    const W sine = cosine * tangent * phase;
    for (Size at = 0; at < unknowns; at += kLanes<W>) {
      const Vector<W> a = load(rows[i] + at), b = load(rows[j] + at);
      store(rows[i] + at, cosine * a - times(sine, b));
      store(rows[j] + at, cosine * b + times(conjugate(sine), a));
    }
    const W a = sides[i], b = sides[j];
    sides[i] = cosine * a - sine * b;
    sides[j] = cosine * b + conjugate(sine) * a;
  }
};

// Reduces a fit to no more equations than its rank, by pivoted Gram-Schmidt. `columns` holds the
// atoms and then y, and is used up.
template <class W>
[[gnu::noinline]] Equations<W> reduced(View<W> columns, Size count, Size m, double negligible) {
  Equations<W> equations(std::min(count, m), count);
  const Row<double> energies(count);  // negative for an atom that has been a pivot
  for (Size j = 0; j < count; ++j) energies[j] = energy(columns[j], m);
  while (equations.count < std::min(count, m)) {
    end_if_interrupted();
    const Size best = std::max_element(energies.data(), energies.data() + count) - energies.data();
    const double pivot = std::sqrt(energies[best]);
    if (!(pivot > negligible)) break;
    W *direction = columns[best], *row = equations.rows[equations.count];
    scale_row(1 / pivot, direction, m, direction);
    row[best] = pivot;
    energies[best] = -1;
    const auto remove_from = [&](W* column) {
      const W coordinate = dot(direction, column, m);
      subtract(column, coordinate, direction, m, column);
      return coordinate;
    };
    for (Size j = 0; j < count; ++j) {
      if (energies[j] < 0) continue;
      row[j] = remove_from(columns[j]);
      energies[j] = energy(columns[j], m);
    }
    equations.sides[equations.count++] = remove_from(columns[count]);
  }
  return equations;
}

// Atoms in single precision that are surely independent need only Cholesky's method in double.
// `columns` holds them and then y.
template <class W>
[[gnu::noinline]] bool fit_if_independent(View<W> columns, Size count, Size m, W* x) {
  constexpr double kLeast = 4 * kRankCutoff * kEpsilon<float>;  // singular value, over the largest
  constexpr int kInverseIterations = 3;
  Factor<W> factor(count);
  gram_of<W>(columns, count, m, factor.entries());
  if (!factor.decompose(count)) return false;

  const Row<W> side(count);
  for (Size j = 0; j < count; ++j) x[j] = std::cos(double(j) * j);
  for (int i = 0; i < kInverseIterations; ++i) {
    scale_row(1 / norm(x, count), x, count, side.data());
    factor.solve(side.data(), x);
  }
  if (!(1 / norm(x, count) > kLeast * kLeast * count)) return false;
  dots<W>(columns[count], columns, count, m, side.data());
  factor.solve(side.data(), x);
  return true;
}

// The least-squares x of least norm. Unit atoms decide the rank. Without `lengths`, they are 1.
template <class S>
[[gnu::noinline]] void fit_of_least_norm(RowList<S> atoms, const Real<S>* lengths, Size count,
                                         const S* y, Size m, S* x) {
  using W = Wide<S>;
  const auto length = [lengths](Size j) { return lengths ? double(lengths[j]) : 1; };
  const Rows<W> columns(count + 1, m);
  for (Size j = 0; j <= count; ++j) {
    std::copy_n(j < count ? atoms[j] : y, m, columns[j]);
    if (j < count) scale_row(1 / length(j), columns[j], m, columns[j]);
  }
  const Row<W> solution(count);
  bool unique = !std::is_same_v<S, W> && count <= m &&
                fit_if_independent<W>(columns, count, m, solution.data());
  if (!unique) {
    Equations<W> equations = reduced<W>(columns, count, m, kEpsilon<S> / 4);
    const double tolerance = std::max<double>(kEpsilon<S> / 4, kEpsilon<W> * std::sqrt(count));
    equations.orthogonalise(tolerance);
    equations.truncate(kRankCutoff * kEpsilon<S>);
    unique = equations.count == count;
    if (!unique) {  // the least norm is that of the coefficients on the atoms as given
      for (Size i = 0; i < equations.count; ++i) {
        for (Size j = 0; j < count; ++j) equations.rows[i][j] *= length(j);
      }
      equations.orthogonalise(tolerance);
    }
    equations.solve(solution.data());
  }
  for (Size j = 0; j < count; ++j) x[j] = S(unique ? solution[j] / length(j) : solution[j]);
}

}  // namespace jaxsparse
