// The methods, by the names that `native/coverage.py` knows them by.
#pragma once

#include "grid.h"
#include "lasso.h"
#include "mp.h"
#include "ols.h"
#include "refitting.h"
#include "thresholding.h"

namespace jaxsparse {

// One with room for k atoms or groups, which may ask for `ahead` residuals at once.
template <class S>
[[gnu::noinline]] Pursuit<S>* new_pursuit(const Settings& settings, const Dictionary<S>& A, Size k,
                                          Size ahead) {
  const std::string_view method = settings.method;
  const Size l = std::min(settings.l, A.n);
  const bool best = settings.keep_best;
  if (method == "omp" && A.groups) return new RefittingOmp<S>(A, k);
  if constexpr (!kIsComplex<S>) {
    if (method == "omp" && A.nonnegative) return new NonnegativeOmp<S>(A, k, ahead);
    if (method == "lasso") return new Lasso<S>(A);
    if (method == "basis_pursuit") return new BasisPursuit<S>(A);
  }
  if (method == "omp") return new Omp<S>(A, k, ahead);
  if (method == "ols") return new Ols<S>(A, k);
  if (method == "mp") return new Mp<S>(A, k);
  if (method == "romp") return new Romp<S>(A, k, settings.max_support);
  if (method == "ost") return new Ost<S>(A, k);
  if (method == "ompr") return new Ompr<S>(A, k, l, best);
  if (method == "two_stage") return new TwoStage<S>(A, k, l, best);
  if (method == "cosamp") return new Cosamp<S>(A, k, best);
  if (method == "iht") return new Iht<S>(A, k, best);
  if (method == "normalized_iht") return new NormalizedIht<S>(A, k, best);
  throw std::invalid_argument("there is no kernel for this method");
}

}  // namespace jaxsparse
