// Solving a grid of problems: several matrices, each with several signals.
#pragma once

#include "methods.h"
#include "system.h"

namespace jaxsparse {

// Some signals of one matrix, from `first` on.
template <class S>
class MatrixSolver {
 public:
  MatrixSolver(const Team& team, const Batch<S>& batch, Size matrix, Size first, Size signals)
      : team_(team),
        batch_(batch),
        matrix_(matrix),
        first_(first),
        signals_(signals),
        own_patterns_(batch.has_own_patterns() && signals > 1),
        system_(team, batch, matrix,
                batch.observed && !own_patterns_ ? batch.observed.at(matrix, first) : nullptr),
        A_(system_.dictionary()) {
    for (Size signal = first; signal < first + signals; ++signal) {
      const Size k = batch.k_of(matrix, signal);
      most_k_ = std::max(most_k_, k);
      total_atoms_ += A_.room(k);
      steps_ += batch.typical_steps(k) * A_.channels;
    }
    if (batch.method == "basis_pursuit" && !own_patterns_) A_.weigh_rows();
  }

  void solve() {
    const Size n = A_.n;
    const bool can_copy = A_.finite && bytes(A_.m, n) <= kMostCopyBytes;
    // OMP also saves its basis, so on a large matrix a few long solves are enough.
    const bool long_omp = batch_.method == "omp" && signals_ >= kLeastLongSolves && steps_ >= n &&
                          bytes(A_.m, n) >= kMegabyte / 2;
    const bool many = signals_ * A_.channels >= kLeastGramSignals && 2 * steps_ >= n;
    const bool uses_gram = (many || long_omp) && can_copy && !own_patterns_ &&
                           batch_.method != "ols" && !batch_.is_convex() &&
                           bytes(n, n) <= kMostGramBytes * kParts<S>;
    if (uses_gram || (can_copy && 4 * total_atoms_ >= n)) system_.store_atoms();
    if (uses_gram) A_.store_gram();

    const bool shared = repays_a_thread((steps_ + 4 * signals_) * A_.m * n * kParts<S>);
    const Size each = divide_up(signals_, shared ? team_.idle() + 1 : 1);
    if (uses_gram) {
      const Size block = std::min(divide_up(kMostRows, A_.channels), divide_up(each, 2));
      team_.share(divide_up(signals_, block), shared,
                  [&](Team::Queue& queue) { on_gram(queue, block); });
    } else {
      team_.share(signals_, shared, [&](Team::Queue& queue) { side_by_side(queue, each); });
    }
  }

 private:
  static constexpr double kMegabyte = 1 << 20;
  static constexpr double kMostCopyBytes = 512 * kMegabyte, kMostGramBytes = 128 * kMegabyte;
  static constexpr double kLaneBytes = 64 * kMegabyte;  // for the problems in flight on a thread
  static constexpr Size kMostRows = 48;
  static constexpr Size kLeastGramSignals = 32, kLeastLongSolves = 8;

  static double bytes(Size rows, Size columns) { return double(rows) * columns * sizeof(S); }

  // The vectors that make a pass over A as fast as a matrix product. The cache needs fewer.
  Size rows_per_pass() const {
    const double size = bytes(A_.m, A_.n);
    return (size <= 16 * kMegabyte ? 2 : size <= 128 * kMegabyte ? 4 : 8) * kTileRows<Real<S>>;
  }

  // One product gives the correlations of a block of signals, and then each runs alone.
  [[gnu::noinline]] void on_gram(Team::Queue& queue, Size block) const {
    const Size channels = A_.channels;
    const std::unique_ptr<Pursuit<S>> pursuit(new_pursuit(batch_, A_, most_k_, 1));
    const auto problems = std::make_unique<Problem<S>[]>(block);
    const Rows<S> vectors(block * channels, A_.m), of_y(block * channels, A_.n), z(channels, A_.n);
    Solution<S> solution;
    while (const auto item = queue.next()) {
      const Size first = first_ + *item * block, count = std::min(block, first_ + signals_ - first);
      for (Size i = 0; i < count; ++i) {
        system_.pose(A_, first + i, problems[i]);
        copy_rows(problems[i].y, channels, A_.m, vectors.from(i * channels));
      }
      A_.correlate(vectors, count * channels, of_y);
      for (Size i = 0; i < count; ++i) {
        pursuit->start(problems[i]);
        pursuit->run_on_gram(of_y.from(i * channels));
        while (const Size rows = pursuit->ask(vectors)) {
          A_.correlate(vectors, rows, z);
          pursuit->advance(z);
        }
        system_.report(A_, first + i, problems[i], pursuit->outcome(), solution);
      }
    }
  }

  struct Lane {
    Problem<S> problem;
    Solution<S> solution;
    std::unique_ptr<Dictionary<S>> own;  // where each signal has rows of its own
    std::unique_ptr<Pursuit<S>> pursuit;
    std::optional<Size> signal;
    Size first_row = 0, rows = 0;
  };

  // Several problems share each pass over A. One that ends gives its lane to the next.
  [[gnu::noinline]] void side_by_side(Team::Queue& queue, Size signals) const {
    const Size atoms = 3 * A_.room(most_k_), channels = A_.channels;
    const double lane_bytes = bytes(atoms, A_.m + atoms) + bytes(6 * channels, A_.n);
    const Size count = std::clamp<Size>(Size(kLaneBytes / lane_bytes), 1,
                                        std::min(signals, divide_up(rows_per_pass(), channels)));
    // Spare rows let a lane guess ahead, which pays once A has left the nearest caches.
    const Size spare = bytes(A_.m, A_.n) < kMegabyte / 2 ? 0 : rows_per_pass() / 2;
    const Size ahead = std::max<Size>(spare / count / channels, 1);
    const Size most_rows = count * std::max<Size>(ahead * channels, 2);
    const Rows<S> vectors(most_rows, A_.m), correlations(most_rows, A_.n);
    const auto lanes = std::make_unique<Lane[]>(count);
    for (Lane* lane = &lanes[0]; lane != &lanes[0] + count; ++lane) {
      if (own_patterns_) lane->own = std::make_unique<Dictionary<S>>(A_, batch_.normalize);
      lane->pursuit.reset(new_pursuit(batch_, atoms_in(*lane), most_k_, ahead));
    }

    for (;;) {
      Size rows = 0;
      for (Lane* lane = &lanes[0]; lane != &lanes[0] + count; ++lane) {
        lane->first_row = rows;
        rows += lane->rows = ask(*lane, queue, vectors.from(rows));
      }
      if (rows == 0) return;
      A_.correlate_unscaled(vectors, rows, correlations);
      for (Lane* lane = &lanes[0]; lane != &lanes[0] + count; ++lane) {
        const View<S> own = correlations.from(lane->first_row);
        for (Size i = 0; i < lane->rows; ++i)
          atoms_in(*lane).scale_columns(own[i], 0, A_.n, own[i]);
        if (lane->signal) lane->pursuit->advance(own);
      }
    }
  }

  const Dictionary<S>& atoms_in(const Lane& lane) const { return lane.own ? *lane.own : A_; }

  Size ask(Lane& lane, Team::Queue& queue, View<S> vectors) const {
    const Dictionary<S>& A = atoms_in(lane);
    for (;;) {
      if (lane.signal) {
        if (const Size rows = lane.pursuit->ask(vectors)) return rows;
        system_.report(A, *lane.signal, lane.problem, lane.pursuit->outcome(), lane.solution);
      }
      lane.signal = queue.next();
      if (!lane.signal) return 0;
      *lane.signal += first_;
      if (lane.own) lane.own->observe(batch_.observed.at(matrix_, *lane.signal));
      if (lane.own && batch_.method == "basis_pursuit") lane.own->weigh_rows();
      system_.pose(A, *lane.signal, lane.problem);
      lane.pursuit->start(lane.problem);
    }
  }

  const Team& team_;
  const Batch<S>& batch_;
  const Size matrix_, first_, signals_;
  const bool own_patterns_;
  System<S> system_;
  Dictionary<S>& A_;  // which the steps see
  Size most_k_ = 1, total_atoms_ = 0;
  double steps_ = 0;
};

template <class S>
void solve(const Team& team, const Batch<S>& batch) {
  if (batch.signals == 0) return;
  // Whitening and kept atoms change the matrix in a way that depends on the observed rows.
  const bool apart = batch.has_own_patterns() && (batch.whiten || batch.keep);
  const Size parts = apart ? batch.signals : 1, systems = batch.matrices * parts;
  const double problems = double(batch.matrices) * batch.signals * batch.channels;
  const double passes =
      problems * (batch.typical_steps(batch.slots) + 4) + double(batch.whiten) * systems * batch.m;
  team.for_each(systems, repays_a_thread(passes * batch.m * batch.n), [&](Size i) {
    MatrixSolver<S>(team, batch, i / parts, i % parts, batch.signals / parts).solve();
  });
}

}  // namespace jaxsparse
