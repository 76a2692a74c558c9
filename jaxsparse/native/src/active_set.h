// The atoms in use, with the moves that keep them at the lasso's optimum on their span.
// This mirrors `solvers/convex/active_set.py`, but keeps its slots packed.
#pragma once

#include "least_norm.h"
#include "products.h"

namespace jaxsparse {

template <class T>
class ActiveSet {
 public:
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();

  Support indices;
  std::vector<T> values;
  std::vector<T> signs;  // that the values must keep; 0 for one that is free
  Row<T> residual;

  ActiveSet(Size m, Size capacity)
      : residual(m),
        m_(m),
        capacity_(capacity),
        basis_(capacity, m),
        inverse_(capacity, capacity),
        coordinates_(capacity),
        more_(capacity),
        move_(capacity),
        rest_(m),
        zeros_(m) {}

  Size size() const { return indices.size(); }
  Size capacity() const { return capacity_; }

  void clear() {
    for (Size i = 0; i < size(); ++i) std::fill_n(inverse_[i], size(), T(0));
    indices.clear();
    values.clear();
    signs.clear();
  }

  // Takes an atom at a given value, unless it depends on the others.
  void take(int32_t index, const T* atom, T value, T sign) {
    if (!split(atom)) return;
    join(index, value, sign);
    subtract(residual.data(), value, atom, m_, residual.data());
  }

  // Raises an atom from 0 to its best value, while the others make up for it or drop out.
  template <class OnDrop>
  bool enter(int32_t index, const T* atom, T weight, T sign, bool keeps_sign, OnDrop on_drop) {
    for (T value = 0;;) {
      const bool is_new = split(atom);
      const T excess = std::max<T>(sign * dot(atom, residual.data(), m_) - weight, 0);
      const T best = is_new ? excess / (length_ * length_) : kInfinity;
      const auto [reach, slot] = first_zero(-sign);
      const T share = std::min(best, reach);
      if (!(share < kInfinity)) return false;
      shift(-sign * share);
      subtract(residual.data(), sign * share, rest_.data(), m_, residual.data());
      value += sign * share;
      if (!(reach < best)) {
        join(index, value, keeps_sign ? sign : 0);
        return true;
      }
      on_drop(indices[slot]);
      drop(slot);
    }
  }

  // Newton's step that removes these errors in the correlations, less atoms that reach 0.
  void settle(std::vector<T>& errors) {
    while (size() > 0) {
      combine(errors.data(), inverse_, size(), coordinates_.data());
      to_coefficients(coordinates_.data());
      const auto [reach, slot] = first_zero(1);
      const T share = std::min<T>(reach, 1);
      shift(share);
      combine(coordinates_.data(), basis_, m_, rest_.data());
      subtract(residual.data(), share, rest_.data(), m_, residual.data());
      if (!(reach < 1)) return;
      drop(slot);
      errors[slot] = errors[size()];
      for (T& error : errors) error *= 1 - share;
    }
  }

  // The norms of the parts of v inside and outside the span. Its coefficients become `move()`.
  std::pair<T, T> project(const T* v) {
    orthogonalise(v, coordinates_.data());
    to_coefficients(coordinates_.data());
    return {norm(coordinates_.data(), size()), norm(rest_.data(), m_)};
  }

  const T* move() const { return move_.data(); }

  void shift(T share) {
    for (Size i = 0; i < size(); ++i) values[i] += share * move_[i];
  }

  // How much an atom's coefficient in a fit can change with a change of norm 1 in y.
  T sensitivity(Size slot) const { return norm(inverse_[slot], size()); }

  // Drops an atom from a least-squares fit, which the others take up as far as they can.
  void drop_from_fit(Size slot) {
    to_coefficients(inverse_[slot]);
    shift(-values[slot] / move_[slot]);
    drop(slot);
  }

 private:
  // out = the sum of weights[i] * rows[i], over the slots.
  [[gnu::noinline]] void combine(const T* weights, View<T> rows, Size width, T* out) const {
    subtract_rows(zeros_.data(), weights, rows, size(), width, out);
    for (Size j = 0; j < width; ++j) out[j] = -out[j];
    std::fill(out + width, out + round_up(width, kBlock<T>), T(0));
  }

  void to_coefficients(const T* coordinates) {
    dots(coordinates, inverse_, size(), size(), move_.data());
  }

  void orthogonalise(const T* v, T* coordinates) {
    dots(v, basis_, size(), m_, coordinates);
    std::fill(coordinates + size(), coordinates + round_up(size(), kBlock<T>), T(0));
    subtract_rows(v, coordinates, basis_, size(), m_, rest_.data());
  }

  // Writes an atom as `move_` times those in the set plus `rest_`, and says if it could join.
  [[gnu::noinline]] bool split(const T* atom) {
    const T whole = norm(atom, m_);
    orthogonalise(atom, coordinates_.data());
    length_ = norm(rest_.data(), m_);
    if (2 * length_ < whole) {  // only then does the first pass lose orthogonality
      orthogonalise(rest_.data(), more_.data());
      for (Size i = 0; i < size(); ++i) coordinates_[i] += more_[i];
      length_ = norm(rest_.data(), m_);
    }
    to_coefficients(coordinates_.data());
    return length_ > kRankCutoff * kEpsilon<T> * whole && size() < capacity_;
  }

  [[gnu::noinline]] void join(int32_t index, T value, T sign) {
    const Size slot = size();
    const T reciprocal = 1 / length_;
    for (Size j = 0; j < m_; ++j) basis_[slot][j] = rest_[j] * reciprocal;
    for (Size i = 0; i < slot; ++i) inverse_[i][slot] = -move_[i] * reciprocal;
    inverse_[slot][slot] = reciprocal;
    indices.push_back(index);
    values.push_back(value);
    signs.push_back(sign);
  }

  // A reflection turns the direction that only this atom has into the last row of the basis. The
  // last atom then takes its slot.
  [[gnu::noinline]] void drop(Size slot) {
    const Size count = size(), last = count - 1;
    T* mirror = more_.data();
    const T reciprocal = 1 / norm(inverse_[slot], count), tip = inverse_[slot][last] * reciprocal;
    const T factor = 1 / std::sqrt(1 + std::abs(tip));
    std::fill_n(mirror, round_up(count, kBlock<T>), T(0));
    for (Size i = 0; i < count; ++i) mirror[i] = inverse_[slot][i] * reciprocal * factor;
    mirror[last] += tip < 0 ? -factor : factor;

    combine(mirror, basis_, m_, rest_.data());
    for (Size i = 0; i < last; ++i) subtract(basis_[i], mirror[i], rest_.data(), m_, basis_[i]);
    for (Size i = 0; i < count; ++i) {
      subtract(inverse_[i], dot(inverse_[i], mirror, count), mirror, count, inverse_[i]);
      inverse_[i][last] = 0;
    }
    if (slot != last) std::copy_n(inverse_[last], count, inverse_[slot]);
    std::fill_n(inverse_[last], count, T(0));
    const auto pack = [slot](auto& list) {
      list[slot] = list.back();
      list.pop_back();
    };
    pack(indices);
    pack(values);
    pack(signs);
  }

  // The share of `direction` times `move_` at which a value first reaches 0, and its slot.
  std::pair<T, Size> first_zero(T direction) const {
    std::pair<T, Size> first = {kInfinity, 0};
    for (Size i = 0; i < size(); ++i) {
      const T fall = -signs[i] * direction * move_[i], room = kLarger(signs[i] * values[i], T(0));
      if (fall > 0 && room < first.first * fall) first = {room / fall, i};
    }
    return first;
  }

  const Size m_, capacity_;
  Rows<T> basis_;    // orthonormal rows with the atoms' span
  Rows<T> inverse_;  // from coordinates in the basis to coefficients; 0 outside the slots in use
  Row<T> coordinates_, more_, move_, rest_, zeros_;
  T length_ = 0;  // of `rest_`
};

}  // namespace jaxsparse
