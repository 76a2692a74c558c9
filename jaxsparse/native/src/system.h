// What the shared options make of one matrix: the dictionary that a method sees, and the way from a
// signal to its problem and back. No method knows of `observed`, `whiten` or `keep`.
#pragma once

#include "audit.h"
#include "grid.h"
#include "whitening.h"

namespace jaxsparse {

template <class S>
class System {
  using T = Real<S>;

 public:
  // Without `observed` it has all rows, from which a signal may yet pick its own.
  [[gnu::noinline]] System(const Team& team, const Batch<S>& batch, Size matrix,
                           const bool* observed)
      : team_(team), batch_(batch), matrix_(matrix) {
    const Size m = batch.m, n = batch.n;
    if (batch.labels) groups_.emplace(batch.labels.at(matrix, 0), n, batch.group_count);
    View<const S> entries = {batch.A.at(matrix, 0), n};
    if (observed) {
      masked_ = Rows<S>(m, n);
      for (Size i = 0; i < m; ++i) std::copy_n(entries[i], observed[i] ? n : 0, masked_[i]);
      entries = masked_;
    }
    const Size rows = observed ? std::max<Size>(std::count(observed, observed + m, true), 1) : m;
    prepare(given_, entries, rows, batch.normalize || (batch.observed && !observed));
    if (!batch.whiten) return;
    whitening_ = std::make_unique<Whitening<S>>(team, *given_.whole, batch.normalize);
    prepare(white_, whitening_->matrix, rows, batch.normalize);
  }

  [[gnu::noinline]] ~System() = default;

  Dictionary<S>& dictionary() { return (whitening_ ? white_ : given_).seen(); }

  // For many signals, each atom is worth a copy in one piece.
  void store_atoms() {
    Stage& stage = whitening_ ? white_ : given_;
    stage.seen().store_atoms();
    if (stage.kept && batch_.channels > 1) stage.whole->store_atoms();
  }

  // A is `dictionary()`, or that on a signal's own rows.
  [[gnu::noinline]] void pose(const Dictionary<S>& A, Size signal, Problem<S>& problem) const {
    Request<S> request = request_of(signal);
    if (!whitening_) return problem.pose(A, request);
    const Rows<S> y = whitening_->mapped(request.y);
    request.y = y;
    problem.pose(A, request);
  }

  // Writes the result of a problem. `solution` is work space.
  [[gnu::noinline]] void report(const Dictionary<S>& A, Size signal, const Problem<S>& problem,
                                const Outcome<S>& outcome, Solution<S>& solution) const {
    const auto audit = [&](const Outcome<S>& iterate) {
      solution.audit(A, problem, iterate);
      if (whitening_) unwhiten(signal, iterate, solution);
    };
    audit(outcome);
    write(solution, signal, batch_.answer, 0, 1);
    std::fill_n(batch_.status.at(matrix_, signal), batch_.channels, solution.status);
    std::fill_n(batch_.num_steps.at(matrix_, signal), batch_.channels, solution.num_steps);
    // Rows past the last step repeat it.
    for (Size row = 0; row < batch_.history_rows; ++row) {
      end_if_interrupted();
      if (row < Size(outcome.history.size())) audit({outcome.history[row]});
      write(solution, signal, batch_.history, row, batch_.history_rows);
    }
  }

 private:
  struct Stage {
    std::unique_ptr<Dictionary<S>> whole;
    std::unique_ptr<Kept<S>> kept;

    Dictionary<S>& seen() const { return kept ? *kept->rest : *whole; }
  };

  [[gnu::noinline]] void prepare(Stage& stage, View<const S> entries, Size rows, bool normalize) {
    const Batch<S>& b = batch_;
    const Structure structure = {b.channels, b.nonnegative, groups_ ? &*groups_ : nullptr};
    stage.whole = std::make_unique<Dictionary<S>>(team_, entries, b.m, b.n, normalize, structure);
    stage.whole->measurements = rows;
    if (!b.keep) return;
    const int32_t* keep = b.keep.at(matrix_, 0);
    stage.kept = std::make_unique<Kept<S>>(team_, *stage.whole, Support(keep, keep + b.keep.width),
                                           b.renormalize && normalize);
  }

  [[gnu::noinline]] Request<S> request_of(Size signal) const {
    const auto own = [&](const auto& array) { return array.at(matrix_, signal); };
    const Batch<S>& b = batch_;
    return {{own(b.y), b.m},
            {b.x0 ? own(b.x0) : nullptr, b.x0.width > b.n ? b.n : 0},
            *own(b.k),
            int32_t(b.max_k),
            *own(b.max_steps),
            *own(b.atol),
            *own(b.rtol),
            {own(b.steps), b.steps.width},
            {own(b.momenta), b.momenta.width},
            {b.is_convex() ? own(b.weights) : nullptr, b.weights.width > 1},
            *own(b.sigma),
            *own(b.gap_tol),
            b.history_rows > 0};
  }

  [[gnu::noinline]] void write(const Solution<S>& solution, Size signal, const Slots<S>& to,
                               Size row, Size rows) const {
    const Size slots = batch_.slots, used = std::min(solution.x.size(), slots);
    for (Size c = 0; c < batch_.channels; ++c) {
      const Size place = c * rows + row;
      const T size = to.residual_norm.at(matrix_, signal)[place] = solution.residual_norms[c];
      const auto own = [&](const auto& array) { return array.at(matrix_, signal) + place * slots; };
      const S blank = used == 0 && std::isnan(size) ? size : 0;
      std::fill_n(std::copy_n(solution.x.indices.data(), used, own(to.indices)), slots - used, 0);
      std::fill_n(std::copy_n(solution.x.of(c), used, own(to.values)), slots - used, blank);
      std::fill_n(std::fill_n(own(to.mask), used, true), slots - used, false);
    }
  }

  // From the solution of the whitened system to that of the given one.
  [[gnu::noinline]] void unwhiten(Size signal, const Outcome<S>& white,
                                  Solution<S>& solution) const {
    const Dictionary<S>& A = given_.seen();
    Problem<S> problem;
    problem.pose(A, request_of(signal));
    const Rows<S> residual(A.channels, A.m);
    Outcome<S> fit = last_fit<S>(A, problem, white, residual);
    fit.verdict = solution.status == kConverged ? kStationary : solution.status;
    solution.audit(A, problem, fit);
    if (is_ok(solution.status) && whitening_->is_noise_dominated(A, problem, fit, residual)) {
      solution.status = kInaccurate;
    }
  }

  const Team& team_;
  const Batch<S>& batch_;
  const Size matrix_;
  std::optional<Groups> groups_;
  Rows<S> masked_;
  Stage given_, white_;
  std::unique_ptr<Whitening<S>> whitening_;
};

}  // namespace jaxsparse
