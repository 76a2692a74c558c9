// One problem in a scale of its own, and what a method that solves it must supply.
// This mirrors `engine/scaling.py`.
#pragma once

#include "kept.h"
#include "selection.h"

namespace jaxsparse {

// The integers of `js.Status`.
enum Status : int32_t {
  kInvalidK,
  kNonfinite,
  kConverged,
  kDiverged,
  kSparsityReached,
  kStationary,
  kMaxSteps,
  kInvalidInput,
  kInaccurate,
  kRunning = kMaxSteps,  // the verdict of a method that would go on
};

inline bool is_ok(Status status) {
  return status == kConverged || status == kSparsityReached || status == kStationary;
}

// One number for each atom, or with a stride of 0 one for all.
template <class T>
struct PerAtom {
  const T* data;
  Size stride;

  T operator[](Size j) const { return data[j * stride]; }
};

// One number for each step, repeated for ever. An empty one stands for zeros.
template <class T>
struct Schedule {
  const T* data;
  Size size;

  T operator[](Size step) const { return size ? data[step % size] : 0; }
};

// A problem as the caller gave it. y and x0 have a row for each channel.
template <class S>
struct Request {
  using T = Real<S>;

  View<const S> y, x0;  // x0 may have no data
  int32_t k, max_k, max_steps;
  T atol, rtol;
  Schedule<T> steps, momenta;
  PerAtom<T> weights;  // of a convex method, which has these three in place of a tolerance
  T sigma, gap_tol;
  bool keeps_history;
};

// Bad input becomes y = 0, which ends at once.
template <class S>
struct Problem {
  using T = Real<S>;

  Rows<S> y;                // of size about 1, less its part in the span of any kept atoms
  Rows<S> y_whole, y_kept;  // if there are any: y with that part, and its coordinates there
  View<const S> x0 = {};    // still in the caller's scale
  Size k = 0, max_steps = 0;
  T y_scale = 1, tolerance = 0;
  T y_norm = 0;  // of all channels, before any kept atoms were taken out
  Schedule<T> steps = {}, momenta = {};
  T goal = 0;  // a little lower, so that rounding x seldom takes it past the tolerance
  PerAtom<T> weights = {};
  T sigma = 0, gap_tol = 0;
  bool finite = true, valid = true, valid_k = true, keeps_history = false;

  // A unit atom whose correlation with the residual is below this fits only rounding.
  T noise_floor() const { return kEpsilon<T> * y_norm; }

  // What a coefficient of 1 on an atom is in the caller's scale.
  T unit(const Dictionary<S>& A, Size index) const { return A.scale[index] * y_scale; }

  // A problem that is posed again must be so on a dictionary of the same shape.
  [[gnu::noinline]] void pose(const Dictionary<S>& A, const Request<S>& request) {
    T peak = 0;
    finite = A.finite && !std::isnan(request.atol) && !std::isnan(request.rtol) &&
             std::isfinite(peak_of(request.steps.data, request.steps.size)) &&
             std::isfinite(peak_of(request.momenta.data, request.momenta.size));
    for (Size c = 0; c < A.channels; ++c) {
      const T own = peak_of(request.y[c], A.m);
      peak = std::max(peak, own);
      finite &=
          std::isfinite(own) && (!request.x0.data || std::isfinite(peak_of(request.x0[c], A.n)));
    }
    valid_k = request.k >= 0 && request.k <= request.max_k;
    valid = request.atol >= 0 && request.rtol >= 0 && std::isfinite(request.atol) &&
            std::isfinite(request.rtol) && request.max_steps >= 0 && (!A.kept || A.kept->valid);
    steps = request.steps, momenta = request.momenta;
    for (Size t = 0; t < steps.size; ++t) valid &= steps[t] > 0;
    weights = request.weights, sigma = request.sigma, gap_tol = request.gap_tol;
    const auto check = [&](T size) { finite &= std::isfinite(size), valid &= size >= 0; };
    check(sigma), check(gap_tol);
    for (Size j = 0; weights.data && j < (weights.stride ? A.n : 1); ++j) check(weights[j]);
    const bool usable = finite && valid;
    y_scale = usable ? power_of_two_near(peak) : 1;
    set_y(A, usable ? request.y : View<const S>{});
    x0 = request.x0;
    k = usable && valid_k ? request.k : 0;
    max_steps = request.max_steps, keeps_history = request.keeps_history;
    tolerance = usable ? request.atol / y_scale + request.rtol * y_norm : 0;
    goal = usable ? tolerance - std::min(kMargin * kEpsilon<T>, request.rtol / 2) * y_norm : 0;
    if (weights.data && usable) tolerance = -1;  // which no residual meets
  }

 private:
  static constexpr T kMargin = 4;  // in epsilons of the norm of y

  void set_y(const Dictionary<S>& A, View<const S> given) {
    if (!y) y = Rows<S>(A.channels, A.m);
    if (A.kept && !y_whole) {
      y_whole = Rows<S>(A.channels, A.m);
      y_kept = Rows<S>(A.channels, A.kept->count());
    }
    const View<S> scaled = A.kept ? y_whole : y;
    const T divisor = y_scale;
    for (Size c = 0; c < A.channels; ++c) {
      S* row = scaled[c];
      if (!given.data) std::fill_n(row, A.m, S(0));
      for (Size i = 0; given.data && i < A.m; ++i) row[i] = given[c][i] / divisor;
      if (A.kept) A.kept->remove_from(row, y_kept[c], y[c]);
    }
    y_norm = norm(scaled, A.channels, A.m);
  }
};

// How a solve ended, in the problem's scale.
template <class S>
struct Outcome {
  Sparse<S> x;
  Real<S> residual_norm = 0;  // of all channels
  Status verdict = kRunning;
  int32_t num_steps = 0;
  std::vector<Sparse<S>> history = {};  // x after each step, if the problem asks for that
};

// A method at work on one problem after another. It never multiplies by A itself. It asks for the
// correlations of some vectors, so that one pass over A can serve several problems.
template <class S>
class Pursuit {
 public:
  virtual ~Pursuit() = default;

  virtual void start(const Problem<S>& problem) = 0;

  // Goes as far as the Gram matrix alone can take it.
  virtual void run_on_gram(View<const S> y_correlations) = 0;

  // Writes the vectors whose correlations it needs next, and returns how many; 0 if it has ended.
  virtual Size ask(View<S> vectors) = 0;

  // Takes a step, or several. It may overwrite the correlations.
  virtual void advance(View<S> correlations) = 0;

  virtual const Outcome<S>& outcome() = 0;
};

}  // namespace jaxsparse
