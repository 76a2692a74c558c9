// The careful fit, for atoms that are dependent or nearly so. It works in double precision.
#pragma once

#include "factor.h"
#include "team.h"

namespace jaxsparse {

// Directions shorter than this many epsilons, relative to the longest, count as rounding.
constexpr int kRankCutoff = 16;

// Linear equations, one in each row, that are rotated until the rows are orthogonal. Their lengths
// are then the singular values (Hestenes's one-sided Jacobi method).
struct Equations {
  Rows<double> rows;
  std::vector<double> sides;
  Size unknowns;

  Equations(Size most, Size unknowns) : rows(most, unknowns), unknowns(unknowns) {}
  Size count() const { return sides.size(); }

  void orthogonalise(double tolerance) {
    constexpr int kMostSweeps = 40;
    std::vector<double> energies(count());
    bool rotated = true;
    for (int sweep = 0; rotated && sweep < kMostSweeps; ++sweep) {
      rotated = false;
      for (Size i = 0; i < count(); ++i) energies[i] = energy(rows[i], unknowns);
      for (Size i = 0; i < count(); ++i) {
        end_if_interrupted();
        for (Size j = i + 1; j < count(); ++j) {
          const double overlap = dot(rows[i], rows[j], unknowns);
          if (!(overlap * overlap > tolerance * tolerance * energies[i] * energies[j])) continue;
          const double ratio = (energies[j] - energies[i]) / (2 * overlap);
          const double tangent =
              std::copysign(1 / (std::abs(ratio) + std::sqrt(1 + ratio * ratio)), ratio);
          rotate(i, j, tangent);
          energies[i] -= tangent * overlap;
          energies[j] += tangent * overlap;
          rotated = true;
        }
      }
    }
  }

  // Drops the equations that are rounding, and gives the rest unit length.
  void truncate(double relative_cutoff) {
    double longest = 1;
    for (Size i = 0; i < count(); ++i) longest = std::max(longest, norm(rows[i], unknowns));
    Size kept = 0;
    for (Size i = 0; i < count(); ++i) {
      const double length = norm(rows[i], unknowns);
      if (!(length > relative_cutoff * longest)) continue;
      for (Size j = 0; j < unknowns; ++j) rows[kept][j] = rows[i][j] / length;
      sides[kept++] = sides[i] / length;
    }
    sides.resize(kept);
  }

  // The solution of least norm, once the rows are orthogonal.
  std::vector<double> solution() const {
    std::vector<double> x(unknowns);
    for (Size i = 0; i < count(); ++i) {
      const double weight = sides[i] / energy(rows[i], unknowns);
      for (Size j = 0; j < unknowns; ++j) x[j] += weight * rows[i][j];
    }
    return x;
  }

 private:
  void rotate(Size i, Size j, double tangent) {
    const double cosine = 1 / std::sqrt(1 + tangent * tangent), sine = cosine * tangent;
    const auto turn = [&](double& a, double& b) {
      const double first = a, second = b;
      a = cosine * first - sine * second;
      b = sine * first + cosine * second;
    };
    for (Size at = 0; at < unknowns; ++at) turn(rows[i][at], rows[j][at]);
    turn(sides[i], sides[j]);
  }
};

// Reduces a fit to no more equations than its rank, by pivoted Gram-Schmidt. `columns` holds the
// atoms and then y, and is used up.
inline Equations reduced(View<double> columns, Size count, Size m, double negligible) {
  Equations equations(std::min(count, m), count);
  std::vector<Size> left(count);
  std::vector<double> energies(count);
  for (Size j = 0; j < count; ++j) energies[left[j] = j] = energy(columns[j], m);
  while (equations.count() < std::min(count, m)) {
    end_if_interrupted();
    const auto best = std::max_element(left.begin(), left.end(),
                                       [&](Size a, Size b) { return energies[a] < energies[b]; });
    const double pivot = std::sqrt(energies[*best]);
    if (!(pivot > negligible)) break;
    double *direction = columns[*best], *row = equations.rows[equations.count()];
    for (Size at = 0; at < m; ++at) direction[at] /= pivot;
    row[*best] = pivot;
    left.erase(best);
    const auto remove_from = [&](double* column) {
      const double coordinate = dot(direction, column, m);
      subtract(column, coordinate, direction, m, column);
      return coordinate;
    };
    for (const Size j : left) {
      row[j] = remove_from(columns[j]);
      energies[j] = energy(columns[j], m);
    }
    equations.sides.push_back(remove_from(columns[count]));
  }
  return equations;
}

// Atoms in single precision that are surely independent need only Cholesky's method in double.
// `columns` holds them and then y.
inline bool fit_if_independent(View<double> columns, Size count, Size m, double* x) {
  constexpr double kLeast = 4 * kRankCutoff * kEpsilon<float>;  // singular value, over the largest
  constexpr int kInverseIterations = 3;
  std::vector<const double*> atoms(count);
  for (Size j = 0; j < count; ++j) atoms[j] = columns[j];
  Factor<double> factor(count);
  gram_of(atoms.data(), count, m, factor.entries());
  if (!factor.decompose(count)) return false;

  const Row<double> side(count);
  for (Size j = 0; j < count; ++j) x[j] = std::cos(double(j) * j);
  for (int i = 0; i < kInverseIterations; ++i) {
    const double length = norm(x, count);
    for (Size j = 0; j < count; ++j) side[j] = x[j] / length;
    factor.solve(side.data(), x);
  }
  if (!(1 / norm(x, count) > kLeast * kLeast * count)) return false;
  dots(columns[count], [&](Size j) { return atoms[j]; }, count, m, side.data());
  factor.solve(side.data(), x);
  return true;
}

// The least-squares x of least norm. Unit atoms decide the rank.
template <class T>
void fit_of_least_norm(const T* const* atoms, const T* lengths, Size count, const T* y, Size m,
                       T* x) {
  Rows<double> columns(count + 1, m);
  for (Size j = 0; j < count; ++j) {
    for (Size at = 0; at < m; ++at) columns[j][at] = atoms[j][at] / double(lengths[j]);
  }
  std::copy_n(y, m, columns[count]);
  if (const Row<double> quick(count); std::is_same_v<T, float> && count <= m &&
                                      fit_if_independent(columns, count, m, quick.data())) {
    for (Size j = 0; j < count; ++j) x[j] = T(quick[j] / lengths[j]);
    return;
  }
  Equations equations = reduced(columns, count, m, kEpsilon<T> / 4);
  const double tolerance = std::max<double>(kEpsilon<T> / 4, kEpsilon<double> * std::sqrt(count));
  equations.orthogonalise(tolerance);
  equations.truncate(kRankCutoff * kEpsilon<T>);

  const bool unique = equations.count() == count;
  if (!unique) {  // the least norm is that of the coefficients on the atoms as given
    for (Size i = 0; i < equations.count(); ++i) {
      for (Size j = 0; j < count; ++j) equations.rows[i][j] *= lengths[j];
    }
    equations.orthogonalise(tolerance);
  }
  const std::vector<double> solution = equations.solution();
  for (Size j = 0; j < count; ++j) x[j] = T(unique ? solution[j] / lengths[j] : solution[j]);
}

}  // namespace jaxsparse
