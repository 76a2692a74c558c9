// Ending a program early. `native/interrupts.py` is the other side.
//
// Python looks at Ctrl-C only between its own instructions, which a compiled program holds up. So a
// handler in front of Python's counts the signals and wakes a Python thread. That thread confirms
// them if they mean KeyboardInterrupt, and every program that began before them then ends.
#pragma once

#include <pthread.h>
#include <signal.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstdint>
#include <mutex>
#include <stdexcept>
#include <thread>

namespace jaxsparse {

class Interrupts {
 public:
  static inline std::atomic<int> holds{0};  // while it is positive, every program ends
  static inline std::atomic<int> wakeup_descriptor{-1};
  static inline std::atomic<uintptr_t> main_thread{0};
  static inline thread_local int64_t signals_at_start = 0;  // of the program that it works for

  static void confirm() { confirmed_at_ = Clock::now(), confirmed_ = signals_.load(); }

  static bool are_pending() {
    const int64_t confirmed = confirmed_.load(std::memory_order_relaxed);
    return holds.load(std::memory_order_relaxed) > 0 ||
           (confirmed > 0 && confirmed > signals_at_start);
  }

  // Whether Python will raise KeyboardInterrupt as soon as this program returns. A kernel then ends
  // with no error of its own, which `except KeyboardInterrupt` would miss. But a program that goes
  // on for long does get one.
  static bool caller_will_raise() {
    return holds == 0 && uintptr_t(pthread_self()) == main_thread &&
           Clock::now() - confirmed_at_.load() < kGrace;
  }

  // Python may be waiting for this program on another thread, and looks for signals only now and
  // then. It must see Ctrl-C before it sees an error.
  static void let_python_notice() {
    if (holds == 0) std::this_thread::sleep_until(confirmed_at_.load() + kGrace);
  }

  // A program may call many kernels, and a signal between two of them must still count.
  static void work_for(int64_t run) {
    const auto now = Clock::now();
    const std::lock_guard lock(mutex_);
    Run& known = runs_[uint64_t(run) % runs_.size()];
    const bool is_new = known.id != run || now - known.last_seen > kLongestPause;
    if (is_new) known.id = run, known.signals_at_start = signals_;
    known.last_seen = now;
    signals_at_start = known.signals_at_start;
    if (is_new || now - last_listened_ > kBetweenChecks) last_listened_ = now, listen();
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::seconds kLongestPause{60};  // after which an id may be used again
  static constexpr std::chrono::milliseconds kBetweenChecks{100}, kGrace{400};

  struct Run {
    int64_t id, signals_at_start;
    Clock::time_point last_seen;
  };

  // `signal.signal` removes our handler, and a notebook calls that for every cell.
  static void listen() {
    struct sigaction action;
    if (wakeup_descriptor < 0 || sigaction(SIGINT, nullptr, &action) != 0) return;
    const auto found = action.sa_handler;
    if (action.sa_flags & SA_SIGINFO || found == SIG_DFL || found == SIG_IGN) return;
    if (!pythons_handler_) pythons_handler_ = found;
    if (found != pythons_handler_) return;  // it may be one that passes signals on to ours
    action.sa_handler = on_signal;
    sigaction(SIGINT, &action, nullptr);
  }

  static void on_signal(int number) {
    const int saved = errno;
    ++signals_;
    pythons_handler_.load()(number);
    [[maybe_unused]] const auto written = write(wakeup_descriptor, "", 1);
    errno = saved;
  }

  static inline std::atomic<int64_t> signals_{0}, confirmed_{0};
  static inline std::atomic<void (*)(int)> pythons_handler_{nullptr};
  static inline std::atomic<Clock::time_point> confirmed_at_{Clock::time_point()};
  static inline std::mutex mutex_;  // guards the two below
  static inline std::array<Run, 251> runs_;
  static inline Clock::time_point last_listened_;
};

struct Interrupted : std::runtime_error {
  Interrupted() : std::runtime_error("the solve was interrupted") {}
};

[[gnu::noinline]] inline void end_if_interrupted() {
  if (Interrupts::are_pending()) throw Interrupted();
}

}  // namespace jaxsparse
