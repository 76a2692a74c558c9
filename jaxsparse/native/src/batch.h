// Solving a grid of problems: several matrices, each with several signals.
#pragma once

#include "audit.h"
#include "grid.h"
#include "lasso.h"
#include "ols.h"
#include "omp.h"
#include "thresholding.h"
#include "whitening.h"

namespace jaxsparse {

// The signals of one matrix.
template <class T>
class MatrixSolver {
 public:
  MatrixSolver(const Team& team, const Batch<T>& batch, Size matrix)
      : team_(team),
        batch_(batch),
        matrix_(matrix),
        whitening_(batch.whiten ? std::make_unique<Whitening<T>>(team, batch.A.at(matrix, 0),
                                                                 batch.m, batch.n, batch.normalize)
                                : nullptr),
        A_(team, whitening_ ? whitening_->matrix() : batch.A.at(matrix, 0), batch.m, batch.n,
           batch.normalize || batch.observed.data) {
    for (Size signal = 0; signal < batch.signals; ++signal) {
      const Size k = batch.atoms_of(matrix, signal);
      most_atoms_ = std::max(most_atoms_, k);
      total_atoms_ += k;
      steps_ += batch.typical_steps(k);
    }
    if (batch.method == "basis_pursuit" && !batch.observed.data) row_weights_ = A_.row_weights();
  }

  void solve() {
    const Size signals = batch_.signals, n = A_.n;
    const bool copies = A_.finite && 4 * total_atoms_ >= n && bytes(A_.m, n) <= kMostCopyBytes;
    const bool uses_gram = A_.finite && !batch_.observed.data && signals >= kLeastGramSignals &&
                           2 * steps_ >= n && batch_.method != "ols" && !batch_.is_convex() &&
                           bytes(n, n) <= kMostGramBytes && bytes(A_.m, n) <= kMostCopyBytes;
    if (copies || uses_gram) A_.keep_atoms();
    if (uses_gram) A_.keep_gram();

    const bool shared = repays_a_thread((steps_ + 4 * signals) * A_.m * n);
    const Size each = divide_up(signals, shared ? team_.idle() + 1 : 1);
    if (uses_gram) {
      const Size block = std::min(kMostRows, divide_up(each, 2));
      team_.share(divide_up(signals, block), shared,
                  [&](Team::Queue& queue) { on_gram(queue, block); });
    } else {
      team_.share(signals, shared, [&](Team::Queue& queue) { side_by_side(queue, each); });
    }
  }

 private:
  static constexpr double kMegabyte = 1 << 20;
  static constexpr double kMostCopyBytes = 512 * kMegabyte, kMostGramBytes = 128 * kMegabyte;
  static constexpr double kLaneBytes = 64 * kMegabyte;  // for the problems in flight on a thread
  static constexpr Size kMostRows = 48;
  static constexpr Size kLeastGramSignals = 32;

  static double bytes(Size rows, Size columns) { return double(rows) * columns * sizeof(T); }

  // The vectors that make a pass over A as fast as a matrix product. The cache needs fewer.
  Size rows_per_pass() const {
    const double size = bytes(A_.m, A_.n);
    return size <= 16 * kMegabyte    ? 2 * kTileRows
           : size <= 128 * kMegabyte ? 4 * kTileRows
                                     : kMostRows;
  }

  // One product gives the correlations of a block of signals, and then each runs alone.
  void on_gram(Team::Queue& queue, Size block) const {
    const auto pursuit = make_pursuit(A_, row_weights_, 1);
    std::vector<Problem<T>> problems;
    for (Size i = 0; i < block; ++i) problems.emplace_back(A_.m);
    const Rows<T> vectors(block + 1, A_.m), correlations(block + 1, A_.n);
    while (const auto item = queue.next()) {
      const Size first = *item * block, count = std::min(block, batch_.signals - first);
      for (Size i = 0; i < count; ++i) {
        pose(A_, problems[i], first + i);
        std::copy_n(problems[i].y.data(), A_.m, vectors[i]);
      }
      A_.correlate(vectors, count, correlations.from(1));
      for (Size i = 0; i < count; ++i) {
        pursuit->start(problems[i]);
        pursuit->run_on_gram(correlations[i + 1]);
        while (const Size rows = pursuit->ask(vectors)) {
          end_if_interrupted();
          A_.correlate(vectors, rows, correlations);
          pursuit->advance(correlations);
        }
        report(A_, problems[i], pursuit->outcome(), first + i);
      }
    }
  }

  struct Lane {
    Problem<T> problem;
    std::optional<Dictionary<T>> own = std::nullopt;  // where each signal has rows of its own
    std::vector<T> row_weights = {};
    std::unique_ptr<Pursuit<T>> pursuit = nullptr;
    std::optional<Size> signal = std::nullopt;
    Size first_row = 0, rows = 0;
  };

  // Several problems share each pass over A. One that ends gives its lane to the next.
  void side_by_side(Team::Queue& queue, Size signals) const {
    const double lane_bytes = bytes(3 * most_atoms_, A_.m + 3 * most_atoms_) + bytes(6, A_.n);
    const Size count =
        std::clamp<Size>(Size(kLaneBytes / lane_bytes), 1, std::min(signals, rows_per_pass()));
    // Spare rows let a lane guess ahead, which pays once A has left the nearest caches.
    const Size ahead =
        bytes(A_.m, A_.n) < kMegabyte / 2 ? 1 : std::max<Size>(rows_per_pass() / 2 / count, 1);
    const Size most_rows = count * std::max<Size>(ahead, 2);
    const Rows<T> vectors(most_rows, A_.m), correlations(most_rows, A_.n);
    std::vector<Lane> lanes;
    for (Size i = 0; i < count; ++i) lanes.push_back({Problem<T>(A_.m)});
    for (Lane& lane : lanes) {
      if (batch_.observed.data) lane.own.emplace(A_, batch_.normalize);
      lane.pursuit =
          make_pursuit(atoms_in(lane), lane.own ? lane.row_weights : row_weights_, ahead);
    }

    for (;;) {
      end_if_interrupted();
      Size rows = 0;
      for (Lane& lane : lanes) {
        lane.first_row = rows;
        rows += lane.rows = ask(lane, queue, vectors.from(rows));
      }
      if (rows == 0) return;
      A_.correlate_unscaled(vectors, rows, correlations);
      for (Lane& lane : lanes) {
        const View<T> own = correlations.from(lane.first_row);
        for (Size i = 0; i < lane.rows; ++i) atoms_in(lane).apply_scale(own[i]);
        if (lane.signal) lane.pursuit->advance(own);
      }
    }
  }

  const Dictionary<T>& atoms_in(const Lane& lane) const { return lane.own ? *lane.own : A_; }

  Size ask(Lane& lane, Team::Queue& queue, View<T> vectors) const {
    const Dictionary<T>& A = atoms_in(lane);
    for (;;) {
      if (lane.signal) {
        if (const Size rows = lane.pursuit->ask(vectors)) return rows;
        report(A, lane.problem, lane.pursuit->outcome(), *lane.signal);
      }
      lane.signal = queue.next();
      if (!lane.signal) return 0;
      if (lane.own) lane.own->observe(batch_.observed.at(matrix_, *lane.signal));
      if (lane.own && batch_.method == "basis_pursuit") lane.row_weights = A.row_weights();
      pose(A, lane.problem, *lane.signal);
      lane.pursuit->start(lane.problem);
    }
  }

  std::unique_ptr<Pursuit<T>> make_pursuit(const Dictionary<T>& A,
                                           const std::vector<T>& row_weights, Size ahead) const {
    const std::string_view method = batch_.method;
    const Size k = most_atoms_, l = std::min(batch_.l, A.n);
    const bool best = batch_.keep_best;
    if (method == "omp") return std::make_unique<Omp<T>>(A, k, ahead);
    if (method == "ols") return std::make_unique<Ols<T>>(A, k);
    if (method == "ost") return std::make_unique<Ost<T>>(A, k);
    if (method == "ompr") return std::make_unique<Ompr<T>>(A, k, l, best);
    if (method == "two_stage") return std::make_unique<TwoStage<T>>(A, k, l, best);
    if (method == "cosamp") return std::make_unique<Cosamp<T>>(A, k, best);
    if (method == "iht") return std::make_unique<Iht<T>>(A, k, best);
    if (method == "normalized_iht") return std::make_unique<NormalizedIht<T>>(A, k, best);
    if (method == "lasso") return std::make_unique<Lasso<T>>(A, batch_.nonnegative);
    if (method == "basis_pursuit")
      return std::make_unique<BasisPursuit<T>>(A, batch_.nonnegative, row_weights);
    throw std::invalid_argument("there is no kernel for this method");
  }

  Request<T> request_of(Size signal) const {
    const auto own = [&](const auto& array) { return array.at(matrix_, signal); };
    const Batch<T>& b = batch_;
    const T* x0 = b.x0.data ? own(b.x0) : nullptr;
    const PerAtom<T> weights = {b.is_convex() ? own(b.weights) : nullptr, b.weights_stride};
    const Schedule<T> steps = {own(b.steps), b.num_step_sizes},
                      momenta = {own(b.momenta), b.num_momenta};
    return {own(b.y), x0,      *own(b.k), *own(b.max_steps), *own(b.atol),   *own(b.rtol),
            steps,    momenta, weights,   *own(b.sigma),     *own(b.gap_tol)};
  }

  void pose(const Dictionary<T>& A, Problem<T>& problem, Size signal) const {
    Request<T> request = request_of(signal);
    if (!whitening_) return problem.pose(A, request, batch_.slots);
    const Row<T> y = whitening_->mapped(request.y);
    request.y = y.data();
    problem.pose(A, request, batch_.slots);
  }

  void report(const Dictionary<T>& A, const Problem<T>& problem, const Outcome<T>& outcome,
              Size signal) const {
    const Status status = write(A, problem, outcome, signal);
    if (!whitening_) return;
    Problem<T> given(A_.m);
    given.pose(whitening_->given, request_of(signal), batch_.slots);
    const Row<T> residual(A_.m);
    Outcome<T> fit = whitening_->last_fit(given, outcome, residual.data());
    fit.verdict = status == kConverged ? kStationary : status;
    if (is_ok(write(whitening_->given, given, fit, signal)) &&
        whitening_->is_drowned(given, fit, residual.data())) {
      *batch_.status.at(matrix_, signal) = kInaccurate;
    }
  }

  // Writes a solution, in the caller's scale.
  Status write(const Dictionary<T>& A, const Problem<T>& problem, const Outcome<T>& outcome,
               Size signal) const {
    const auto own = [&](const auto& array) { return array.at(matrix_, signal); };
    const bool usable = problem.finite && problem.valid;
    const T blank = usable ? 0 : std::numeric_limits<T>::quiet_NaN();
    int32_t* indices = own(batch_.indices);
    T* values = own(batch_.values);
    bool* mask = own(batch_.mask);
    for (Size i = 0; i < batch_.slots; ++i) {
      mask[i] = i < outcome.x.size();
      indices[i] = mask[i] ? outcome.x.indices[i] : 0;
      values[i] = mask[i] ? outcome.x.values[i] * problem.unit(A, indices[i]) : blank;
    }
    const auto [residual_norm, status] = audit(A, problem, outcome, values);
    *own(batch_.status) = status;
    *own(batch_.num_steps) = outcome.num_steps;
    *own(batch_.residual_norm) = usable ? residual_norm * problem.y_scale : blank;
    return status;
  }

  const Team& team_;
  const Batch<T>& batch_;
  const Size matrix_;
  const std::unique_ptr<const Whitening<T>> whitening_;
  Dictionary<T> A_;  // which the steps see
  std::vector<T> row_weights_;
  Size most_atoms_ = 1, total_atoms_ = 0;
  double steps_ = 0;
};

template <class T>
void solve(const Team& team, const Batch<T>& batch) {
  if (batch.signals == 0) return;
  const double problems = double(batch.matrices) * batch.signals;
  const double passes = problems * (batch.typical_steps(batch.slots) + 4) +
                        double(batch.whiten) * batch.matrices * batch.m;
  const bool shared = repays_a_thread(passes * batch.m * batch.n);
  team.for_each(batch.matrices, shared,
                [&](Size matrix) { MatrixSolver<T>(team, batch, matrix).solve(); });
}

}  // namespace jaxsparse
