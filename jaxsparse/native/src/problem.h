// One problem in a scale of its own, and what a method that solves it must supply.
// This mirrors `engine/scaling.py`.
#pragma once

#include "dictionary.h"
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

// A problem as the caller gave it.
template <class T>
struct Request {
  const T* y;
  const T* x0;  // or null
  int32_t k, max_steps;
  T atol, rtol;
  Schedule<T> steps, momenta;
  PerAtom<T> weights;  // of a convex method, which has these three in place of a tolerance
  T sigma, gap_tol;
};

// Bad input becomes y = 0, which ends at once.
template <class T>
struct Problem {
  Row<T> y;               // of size about 1
  const T* x0 = nullptr;  // still in the caller's scale
  Size k = 0, max_steps = 0;
  T y_scale = 1, y_norm = 0, tolerance = 0;
  Schedule<T> steps = {}, momenta = {};
  T goal = 0;  // a little lower, so that rounding x seldom takes it past the tolerance
  PerAtom<T> weights = {};
  T sigma = 0, gap_tol = 0;
  bool finite = true, valid = true, valid_k = true;

  explicit Problem(Size m) : y(m) {}

  // A unit atom whose correlation with the residual is below this fits only rounding.
  T noise_floor() const { return kEpsilon<T> * y_norm; }

  // What a coefficient of 1 on an atom is in the caller's scale.
  T unit(const Dictionary<T>& A, Size index) const { return A.scale[index] * y_scale; }

  void pose(const Dictionary<T>& A, const Request<T>& request, Size max_k) {
    const T peak = peak_of(request.y, A.m);
    finite = A.finite && std::isfinite(peak) &&
             std::isfinite(peak_of(request.steps.data, request.steps.size)) &&
             std::isfinite(peak_of(request.momenta.data, request.momenta.size)) &&
             !std::isnan(request.atol) && !std::isnan(request.rtol) &&
             (!request.x0 || std::isfinite(peak_of(request.x0, A.n)));
    valid_k = request.k >= 0 && request.k <= max_k;
    valid = request.atol >= 0 && request.rtol >= 0 && std::isfinite(request.atol) &&
            std::isfinite(request.rtol) && request.max_steps >= 0;
    steps = request.steps, momenta = request.momenta;
    for (Size t = 0; t < steps.size; ++t) valid &= steps[t] > 0;
    weights = request.weights, sigma = request.sigma, gap_tol = request.gap_tol;
    const auto check = [&](T size) { finite &= std::isfinite(size), valid &= size >= 0; };
    check(sigma), check(gap_tol);
    for (Size j = 0; weights.data && j < (weights.stride ? A.n : 1); ++j) check(weights[j]);
    const bool usable = finite && valid;
    y_scale = usable ? power_of_two_near(peak) : 1;
    T* scaled = y.data();
    const T divisor = y_scale;
    for (Size i = 0; i < A.m; ++i) scaled[i] = request.y[i] / divisor;
    if (!usable) std::fill_n(scaled, A.m, T(0));
    y_norm = norm(scaled, A.m);
    x0 = request.x0;
    k = usable && valid_k ? request.k : 0;
    max_steps = request.max_steps;
    tolerance = usable ? request.atol / y_scale + request.rtol * y_norm : 0;
    goal = usable ? tolerance - std::min(kMargin * kEpsilon<T>, request.rtol / 2) * y_norm : 0;
    if (weights.data && usable) tolerance = -1;  // which no residual meets
  }

 private:
  static constexpr T kMargin = 4;  // in epsilons of the norm of y

  // The largest modulus, or NaN if there is one.
  static T peak_of(const T* vector, Size size) {
    Bits<T> peak = 0;
    for (Size i = 0; i < size; ++i) peak = kLarger(peak, bit_cast<Bits<T>>(std::abs(vector[i])));
    return bit_cast<T>(peak);
  }
};

// How a solve ended, in the problem's scale.
template <class T>
struct Outcome {
  Sparse<T> x;
  T residual_norm = 0;
  Status verdict = kRunning;
  int32_t num_steps = 0;
};

// A method at work on one problem after another. It never multiplies by A itself. It asks for the
// correlations of some vectors, so that one pass over A can serve several problems.
template <class T>
class Pursuit {
 public:
  virtual ~Pursuit() = default;

  virtual void start(const Problem<T>& problem) = 0;

  // Goes as far as the Gram matrix alone can take it.
  virtual void run_on_gram(T* y_correlations) = 0;

  // Writes the vectors whose correlations it needs next, and returns how many; 0 if it has ended.
  virtual Size ask(View<T> vectors) = 0;

  // Takes a step, or several. It may overwrite the correlations.
  virtual void advance(View<T> correlations) = 0;

  virtual const Outcome<T>& outcome() = 0;
};

}  // namespace jaxsparse
