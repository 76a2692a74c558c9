// What XLA and the loader call. Every shape is checked here, and no exception gets past.
#include <string>

#include "batch.h"
#include "draws.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsparse {
namespace {

namespace ffi = xla::ffi;
using Array = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;

void require(bool condition, const char* name) {
  if (!condition) throw std::invalid_argument(std::string("the kernel cannot take this ") + name);
}

template <class T>
T* data_of(const char* name, const Array& array, std::initializer_list<Size> shape) {
  using Plain = std::remove_const_t<T>;
  const ffi::DataType type = std::is_same_v<Plain, float>      ? ffi::F32
                             : std::is_same_v<Plain, double>   ? ffi::F64
                             : std::is_same_v<Plain, int32_t>  ? ffi::S32
                             : std::is_same_v<Plain, uint32_t> ? ffi::U32
                                                               : ffi::PRED;
  const auto found = array.dimensions();
  require(array.element_type() == type &&
              std::equal(found.begin(), found.end(), shape.begin(), shape.end()),
          name);
  return static_cast<T*>(array.untyped_data());
}

Size length(const char* name, const Array& array, size_t axis) {
  require(axis < array.dimensions().size(), name);
  return array.dimensions()[axis];
}

// Reads arrays of shape (matrices, signals, width). An input may have 1 in place of the first two.
struct Grid {
  Size matrices, signals;

  template <class T>
  void read(const char* name, const Array& array, Size width, OnGrid<T>& into) const {
    const Size down = std::is_const_v<T> && length(name, array, 0) == 1 ? 1 : matrices;
    const Size across = std::is_const_v<T> && length(name, array, 1) == 1 ? 1 : signals;
    into = {data_of<T>(name, array, {down, across, width}), down > 1 ? across * width : 0,
            across > 1 ? width : 0};
  }
};

// Calls `work(team, zero)` with a zero of the float type of `like`.
template <class Work>
ffi::Error guarded(ffi::ThreadPool& pool, const Array& like, Work work) {
  try {
    const Team team(pool.num_threads(),
                    [&pool](std::function<void()> task) { pool.Schedule(std::move(task)); });
    like.element_type() == ffi::F64 ? work(team, 0.) : work(team, 0.f);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                      "out of memory for a solver's work space");
  } catch (const Interrupted& error) {
    return ffi::Error(ffi::ErrorCode::kCancelled, error.what());
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(error.what());
  }
}

ffi::Error solve_grid(ffi::ThreadPool pool, Array A, Array y, Array x0, Array observed, Array k,
                      Array max_steps, Array atol, Array rtol, Array step, Array momentum,
                      Array weights, Array sigma, Array gap_tol, Output indices, Output values,
                      Output mask, Output residual_norm, Output num_steps, Output status,
                      std::string_view method, int64_t l, bool normalize, bool keep_best,
                      bool nonnegative, bool whiten) {
  return guarded(pool, A, [&](const Team& team, auto zero) {
    using T = decltype(zero);
    Batch<T> batch = {};
    batch.method = method;
    batch.l = l;
    batch.normalize = normalize;
    batch.keep_best = keep_best;
    batch.nonnegative = nonnegative;
    batch.whiten = whiten;
    batch.matrices = length("A", A, 0);
    batch.signals = length("indices", *indices, 1);
    const Size m = batch.m = length("A", A, 1), n = batch.n = length("A", A, 2);
    const Size slots = batch.slots = length("indices", *indices, 2);
    require(n <= std::numeric_limits<int32_t>::max() - kBlock<T>, "n");
    require(slots > 0 && (batch.is_convex() ? slots == n && m > 0 : slots <= std::min(m, n)),
            "max_k");
    require(l >= 0, "l");
    require(!whiten || (m <= n && !batch.is_convex()), "whiten");

    batch.A = {data_of<const T>("A", A, {batch.matrices, m, n}), m * n, 0};
    const Grid grid = {batch.matrices, batch.signals};
    grid.read("y", y, m, batch.y);
    if (length("x0", x0, 2) > 0) grid.read("x0", x0, n, batch.x0);
    if (length("observed", observed, 2) > 0) {
      require(!whiten, "observed");
      grid.read("observed", observed, m, batch.observed);
    }
    grid.read("k", k, 1, batch.k);
    grid.read("max_steps", max_steps, 1, batch.max_steps);
    grid.read("atol", atol, 1, batch.atol);
    grid.read("rtol", rtol, 1, batch.rtol);
    batch.num_step_sizes = length("step", step, 2);
    require(batch.num_step_sizes > 0, "step");
    grid.read("step", step, batch.num_step_sizes, batch.steps);
    batch.num_momenta = length("momentum", momentum, 2);
    grid.read("momentum", momentum, batch.num_momenta, batch.momenta);
    batch.weights_stride = length("weights", weights, 2) != 1;
    grid.read("weights", weights, batch.weights_stride ? n : 1, batch.weights);
    grid.read("sigma", sigma, 1, batch.sigma);
    grid.read("gap_tol", gap_tol, 1, batch.gap_tol);
    grid.read("indices", *indices, slots, batch.indices);
    grid.read("values", *values, slots, batch.values);
    grid.read("mask", *mask, slots, batch.mask);
    grid.read("residual_norm", *residual_norm, 1, batch.residual_norm);
    grid.read("num_steps", *num_steps, 1, batch.num_steps);
    grid.read("status", *status, 1, batch.status);
    solve(team, batch);
  });
}

Key trial_key(const Array& key, const Array& first, Size trial) {
  const uint32_t* words = data_of<uint32_t>("key", key, {2});
  return Key{words[0], words[1]}.fold_in(*data_of<uint32_t>("first trial", first, {}) + trial);
}

ffi::Error draw_matrices(ffi::ThreadPool pool, Array key, Array first, Output A,
                         std::string_view name) {
  return guarded(pool, *A, [&](const Team& team, auto zero) {
    using T = decltype(zero);
    const Size trials = length("A", *A, 0), m = length("A", *A, 1), n = length("A", *A, 2);
    T* matrices = data_of<T>("A", *A, {trials, m, n});
    require(name == "gaussian" || name == "bernoulli", "matrix");
    team.for_each(trials, repays_a_thread(50. * trials * m * n), [&](Size t) {
      draw_matrix(team, trial_key(key, first, t), name == "gaussian", m, n, matrices + t * m * n);
    });
  });
}

// For each trial, a signal of each of several kinds.
ffi::Error draw_signals(ffi::ThreadPool pool, Array key, Array first, Array A, Array k, Array decay,
                        Array noise_ratio, Output x, Output y, std::string_view name,
                        bool noise_in_x) {
  return guarded(pool, A, [&](const Team& team, auto zero) {
    using T = decltype(zero);
    const Size trials = length("x", *x, 0), kinds = length("k", k, 0);
    const Size m = length("A", A, 1), n = length("A", A, 2);
    const bool shared = length("A", A, 0) == 1;
    const T* matrices = data_of<T>("A", A, {shared ? 1 : trials, m, n});
    const int32_t* ks = data_of<int32_t>("k", k, {kinds});
    const float* decays = data_of<float>("p", decay, {kinds});
    const float* ratios = data_of<float>("snr_db", noise_ratio, {kinds});
    T *xs = data_of<T>("x", *x, {trials, kinds, n}), *ys = data_of<T>("y", *y, {trials, kinds, m});
    require(std::all_of(ks, ks + kinds, [n](Size k) { return 0 <= k && k <= n; }), "k");
    require(name == "signs" || name == "flat" || name == "gaussian" || name == "compressible",
            "signal");
    team.for_each(trials * kinds, repays_a_thread(double(trials) * kinds * m * n), [&](Size i) {
      const Size t = i / kinds, c = i % kinds;
      draw_signal(trial_key(key, first, t), {name, noise_in_x, ks[c], decays[c], ratios[c]},
                  matrices + (shared ? 0 : t * m * n), m, n, xs + i * n, ys + i * m);
    });
  });
}

}  // namespace
}  // namespace jaxsparse

#pragma GCC visibility push(default)

namespace ffi = xla::ffi;
using ffi::AnyBuffer;

// clang-format off
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsparse_solve, jaxsparse::solve_grid,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()
        .Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>()
        .Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>()
        .Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>()
        .Ret<AnyBuffer>().Ret<AnyBuffer>().Ret<AnyBuffer>()
        .Ret<AnyBuffer>().Ret<AnyBuffer>().Ret<AnyBuffer>()
        .Attr<std::string_view>("method").Attr<int64_t>("l")
        .Attr<bool>("normalize").Attr<bool>("keep_best").Attr<bool>("nonnegative")
        .Attr<bool>("whiten"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsparse_draw_matrices, jaxsparse::draw_matrices,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()
        .Arg<AnyBuffer>().Arg<AnyBuffer>()
        .Ret<AnyBuffer>()
        .Attr<std::string_view>("name"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsparse_draw_signals, jaxsparse::draw_signals,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()
        .Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>()
        .Arg<AnyBuffer>().Arg<AnyBuffer>().Arg<AnyBuffer>()
        .Ret<AnyBuffer>().Ret<AnyBuffer>()
        .Attr<std::string_view>("name").Attr<bool>("noise_in_x"));
// clang-format on

extern "C" {

// A digest of the sources, by which the loader knows a library that is out of date.
const char* jaxsparse_sources() { return JAXSPARSE_SOURCES; }

int jaxsparse_cpu_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}

void jaxsparse_add_interruptions(int count) { jaxsparse::interruptions += count; }
}

#pragma GCC visibility pop
