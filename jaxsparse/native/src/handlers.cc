// What XLA and the loader call. Every shape is checked here, and no exception gets past.
#include <string>

#include "batch.h"
#include "draws.h"
#include "gradient.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsparse {
namespace {

namespace ffi = xla::ffi;
using Array = ffi::AnyBuffer;

[[gnu::noinline]] void require(bool condition, const char* name) {
  if (!condition) throw std::invalid_argument(std::string("the kernel cannot take this ") + name);
}

template <class S>
constexpr ffi::DataType kTypeOf = std::is_same_v<S, float>                  ? ffi::F32
                                  : std::is_same_v<S, double>               ? ffi::F64
                                  : std::is_same_v<S, std::complex<float>>  ? ffi::C64
                                  : std::is_same_v<S, std::complex<double>> ? ffi::C128
                                  : std::is_same_v<S, int32_t>              ? ffi::S32
                                  : std::is_same_v<S, uint32_t>             ? ffi::U32
                                                                            : ffi::PRED;

// The arguments and then the results of a call, which are read in their order, and its attributes.
class Call {
 public:
  Call(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary attributes)
      : attributes_(attributes) {
    for (size_t i = 0; i < arguments.size(); ++i) arrays_.push_back(*arguments.get<Array>(i));
    for (size_t i = 0; i < results.size(); ++i) arrays_.push_back(**results.get<Array>(i));
  }

  template <class Value>
  [[gnu::noinline]] Value attribute(const char* name) const {
    const auto found = attributes_.get<Value>(name);
    require(found.has_value(), name);
    return *found;
  }

  ffi::DataType type_at(size_t position) const { return arrays_.at(position).element_type(); }

  // The next array, of shape (matrices, signals, one of `widths`), or with any width if there are
  // none. An input may have 1 in place of the first two.
  template <class S>
  void read(const char* name, Size matrices, Size signals, std::initializer_list<Size> widths,
            OnGrid<S>& into) {
    const OnGrid<char> found =
        next(name, kTypeOf<std::remove_const_t<S>>, std::is_const_v<S>, matrices, signals, widths);
    into = {reinterpret_cast<S*>(found.data), found.per_matrix, found.per_signal, found.width};
  }

  // The same for real or complex numbers, as their parts. It says how many each has.
  template <class T>
  int read_parts(const char* name, Size matrices, Size signals, Size width, OnGrid<T>& into) {
    using Plain = std::remove_const_t<T>;
    const int parts = 1 + (type_at(position_) == kTypeOf<std::complex<Plain>>);
    const OnGrid<char> found = next(name, parts > 1 ? kTypeOf<std::complex<Plain>> : kTypeOf<Plain>,
                                    std::is_const_v<T>, matrices, signals, {width});
    into = {reinterpret_cast<T*>(found.data), parts * found.per_matrix, parts * found.per_signal,
            parts * width};
    return parts;
  }

  [[gnu::noinline]] Shape shape() const {
    const auto size = [&](const char* name) { return Size(attribute<int64_t>(name)); };
    const Shape shape = {size("matrices"), size("signals"), size("channels"),
                         size("m"),        size("n"),       size("slots")};
    require(shape.m > 0 && shape.n > 0 && shape.channels > 0, "shape");
    require(shape.n <= std::numeric_limits<int32_t>::max() - kBlock<float>, "n");
    return shape;
  }

 private:
  [[gnu::noinline]] OnGrid<char> next(const char* name, ffi::DataType type, bool may_share,
                                      Size matrices, Size signals,
                                      std::initializer_list<Size> widths) {
    const Array& array = arrays_.at(position_++);
    const auto shape = array.dimensions();
    require(array.element_type() == type && shape.size() == 3, name);
    const Size down = shape[0], across = shape[1], width = shape[2];
    require(down == matrices || (may_share && down == 1), name);
    require(across == signals || (may_share && across == 1), name);
    require(widths.size() == 0 || std::count(widths.begin(), widths.end(), width), name);
    return {static_cast<char*>(array.untyped_data()), down > 1 ? across * width : 0,
            across > 1 ? width : 0, width};
  }

  ffi::Dictionary attributes_;
  std::vector<Array> arrays_;
  size_t position_ = 0;
};

[[gnu::noinline]] Settings settings_of(const Call& call, const Shape& shape) {
  const auto count = [&](const char* name) {
    const Size value = call.attribute<int64_t>(name);
    require(value >= 0 && value <= std::numeric_limits<int32_t>::max(), name);
    return value;
  };
  const auto flag = [&](const char* name) { return call.attribute<bool>(name); };
  const Settings settings = {call.attribute<std::string_view>("method"),
                             count("max_k"),
                             count("group_count"),
                             count("history_rows"),
                             count("l"),
                             count("max_support"),
                             flag("normalize"),
                             flag("renormalize"),
                             flag("keep_best"),
                             flag("nonnegative"),
                             flag("whiten")};
  require(settings.max_k > 0 && settings.max_k <= std::min(shape.m, shape.n), "max_k");
  require(!settings.whiten || (shape.m <= shape.n && !settings.is_convex()), "whiten");
  const bool single = settings.is_convex() || settings.method == "ols" || settings.method == "mp" ||
                      settings.method == "romp";
  require(!single || (shape.channels == 1 && settings.group_count == 0), "block of atoms");
  return settings;
}

struct Solve {
  template <class S>
  static void run(const Team& team, Call& call) {
    Batch<S> b = {};
    static_cast<Shape&>(b) = call.shape();
    static_cast<Settings&>(b) = settings_of(call, b);
    require(!(kIsComplex<S> && b.nonnegative), "nonnegative");
    const auto read = [&](const char* name, auto& into, std::initializer_list<Size> widths = {1}) {
      call.read(name, b.matrices, b.signals, widths, into);
    };
    call.read("A", b.matrices, 1, {b.m * b.n}, b.A);
    call.read("keep", b.matrices, 1, {}, b.keep);
    call.read("groups", b.matrices, 1, {b.group_count ? b.n : 0}, b.labels);
    read("y", b.y, {b.channels * b.m});
    read("x0", b.x0, {0, b.n, b.channels * b.n});
    read("observed", b.observed, {0, b.m});
    read("k", b.k), read("max_steps", b.max_steps), read("atol", b.atol), read("rtol", b.rtol);
    read("step", b.steps, {}), read("momentum", b.momenta, {});
    read("weights", b.weights, {1, b.n}), read("sigma", b.sigma), read("gap_tol", b.gap_tol);
    read("num_steps", b.num_steps, {b.channels}), read("status", b.status, {b.channels});
    for (Slots<S>* to : {&b.answer, &b.history}) {
      if (to == &b.history && b.history_rows == 0) break;
      const Size rows = b.channels * (to == &b.history ? b.history_rows : 1),
                 slots = rows * b.slots;
      read("indices", to->indices, {slots}), read("values", to->values, {slots});
      read("mask", to->mask, {slots}), read("residual_norm", to->residual_norm, {rows});
    }
    require(bool(b.steps), "step");
    solve(team, b);
  }
};

struct PullBack {
  template <class S>
  static void run(const Team& team, Call& call) {
    Pullback<S> p = {};
    static_cast<Shape&>(p) = call.shape();
    p.normalize = call.attribute<bool>("normalize");
    p.nonnegative = call.attribute<bool>("nonnegative");
    const auto read = [&](const char* name, auto& into, std::initializer_list<Size> widths) {
      call.read(name, p.matrices, p.signals, widths, into);
    };
    const Size slots = p.channels * p.slots;
    call.read("A", p.matrices, 1, {p.m * p.n}, p.A);
    read("y", p.y, {p.channels * p.m}), read("observed", p.observed, {0, p.m});
    read("indices", p.indices, {slots}), read("values", p.values, {slots});
    read("mask", p.mask, {slots}), read("cotangent", p.of_values, {slots});
    read("cotangent", p.of_residual_norm, {0, p.channels});
    call.read("gradient in A", p.matrices, 1, {0, p.m * p.n}, p.of_A);
    read("gradient in y", p.of_y, {p.channels * p.m});
    pull_back(team, p);
  }
};

// The key of each trial.
[[gnu::noinline]] std::function<Key(Size)> trial_keys(Call& call) {
  OnGrid<const uint32_t> words, first;
  call.read("key", 1, 1, {2}, words);
  call.read("first trial", 1, 1, {1}, first);
  return [key = Key{words.data[0], words.data[1]}, first = *first.data](Size trial) {
    return key.fold_in(first + trial);
  };
}

struct DrawMatrices {
  template <class S>
  static void run(const Team& team, Call& call) {
    const Shape s = call.shape();
    const auto name = call.attribute<std::string_view>("name");
    require(kIsComplex<S> ? name == "complex_gaussian" || (name == "fourier" && s.m <= s.n)
                          : name == "gaussian" || name == "bernoulli",
            "matrix");
    const auto key_of = trial_keys(call);
    OnGrid<S> A;
    call.read("A", s.matrices, 1, {s.m * s.n}, A);
    team.for_each(s.matrices, repays_a_thread(50. * s.matrices * s.m * s.n),
                  [&](Size t) { draw_matrix(team, key_of(t), name, s.m, s.n, A.at(t, 0)); });
  }
};

// For each trial, a signal of each of several kinds.
struct DrawSignals {
  template <class S>
  static void run(const Team& team, Call& call) {
    draw<Real<S>>(team, call);
  }

  template <class T>
  [[gnu::noinline]] static void draw(const Team& team, Call& call) {
    const Shape s = call.shape();
    const auto name = call.attribute<std::string_view>("name");
    const bool noise_in_x = call.attribute<bool>("noise_in_x");
    const auto key_of = trial_keys(call);
    OnGrid<const T> A;
    OnGrid<const int32_t> k;
    OnGrid<const float> decay, ratio;
    OnGrid<T> x, y;
    const int of_A = call.read_parts("A", s.matrices, 1, s.m * s.n, A);
    call.read("k", 1, s.signals, {1}, k);
    call.read("p", 1, s.signals, {1}, decay);
    call.read("snr_db", 1, s.signals, {1}, ratio);
    const int of_x = call.read_parts("x", s.matrices, s.signals, s.n, x);
    const int of_y = call.read_parts("y", s.matrices, s.signals, s.m, y);
    require(of_x == 1 + (name == "complex") && of_y == std::max(of_A, of_x), "dtype");
    require(name == "signs" || name == "flat" || name == "gaussian" || name == "compressible" ||
                name == "nonnegative" || name == "complex",
            "signal");
    const Size count = s.matrices * s.signals;
    team.for_each(count, repays_a_thread(double(count) * s.m * s.n), [&](Size i) {
      const Size t = i / s.signals, c = i % s.signals;
      const SignalKind kind = {name, noise_in_x, *k.at(0, c), *decay.at(0, c), *ratio.at(0, c)};
      require(0 <= kind.k && kind.k <= s.n, "k");
      draw_signal<T>(key_of(t), kind, {A.at(t, 0), of_A}, s.m, s.n, {x.at(t, c), of_x},
                     {y.at(t, c), of_y});
    });
  }
};

// `give_up` may leave results that nobody will read, and says whether it did.
template <class Work, class GiveUp>
ffi::Error guarded(ffi::RunId run, Work work, GiveUp give_up) {
  try {
    Interrupts::work_for(run.run_id);
    end_if_interrupted();
    work();
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                      "out of memory for a solver's work space");
  } catch (const Interrupted& error) {
    if (give_up()) return ffi::Error::Success();
    Interrupts::let_python_notice();
    return ffi::Error(ffi::ErrorCode::kCancelled, error.what());
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(error.what());
  }
}

// Runs the kernel that the call names, on the scalar of its matrix.
ffi::Error run_kernel(ffi::ThreadPool pool, ffi::RunId run, ffi::RemainingArgs arguments,
                      ffi::RemainingRets results, ffi::Dictionary attributes) {
  const auto work = [&] {
    Call call(arguments, results, attributes);
    const Team team(pool.num_threads(),
                    [&pool](std::function<void()> task) { pool.Schedule(std::move(task)); });
    const auto on_scalar_at = [&](size_t position, auto kernel) {
      const ffi::DataType type = call.type_at(position);
      if (type == ffi::C64) return kernel.template run<std::complex<float>>(team, call);
      if (type == ffi::C128) return kernel.template run<std::complex<double>>(team, call);
      if (type == ffi::F64) return kernel.template run<double>(team, call);
      return kernel.template run<float>(team, call);
    };
    const auto kernel = call.attribute<std::string_view>("kernel");
    if (kernel == "solve") return on_scalar_at(0, Solve());
    if (kernel == "pull_back") return on_scalar_at(0, PullBack());
    if (kernel == "draw_matrices") return on_scalar_at(2, DrawMatrices());
    if (kernel == "draw_signals") return on_scalar_at(2, DrawSignals());
    require(false, "name");
  };
  return guarded(run, work, [&] {
    if (!Interrupts::caller_will_raise()) return false;
    for (size_t i = 0; i < results.size(); ++i) {
      const Array result = **results.get<Array>(i);
      std::fill_n(static_cast<char*>(result.untyped_data()), result.size_bytes(), 0);
    }
    return true;
  });
}

// Passes a loop's counter on, unless the program should end.
ffi::Error poll(ffi::RunId run, ffi::BufferR0<ffi::S32> counter,
                ffi::ResultBufferR0<ffi::S32> same) {
  return guarded(run, [&] { *same->typed_data() = *counter.typed_data(); }, [] { return false; });
}

}  // namespace
}  // namespace jaxsparse

#pragma GCC visibility push(default)

namespace ffi = xla::ffi;

// clang-format off
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsparse_kernel, jaxsparse::run_kernel,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Ctx<ffi::RunId>()
        .RemainingArgs().RemainingRets().Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsparse_poll, jaxsparse::poll,
    ffi::Ffi::Bind().Ctx<ffi::RunId>()
        .Arg<ffi::BufferR0<ffi::S32>>().Ret<ffi::BufferR0<ffi::S32>>());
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

void jaxsparse_hold_interrupt(int count) { jaxsparse::Interrupts::holds += count; }
void jaxsparse_report_signals_to(int descriptor, uintptr_t main_thread) {
  jaxsparse::Interrupts::main_thread = main_thread;
  jaxsparse::Interrupts::wakeup_descriptor = descriptor;
}
void jaxsparse_confirm_signals() { jaxsparse::Interrupts::confirm(); }
}

#pragma GCC visibility pop
