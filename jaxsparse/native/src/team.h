// The parallel loop. It may be nested: an inner loop gets help only from cores that are idle.
#pragma once

#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>

#include "interrupts.h"
#include "scalars.h"

namespace jaxsparse {

class Team {
 public:
  using Schedule = std::function<void(std::function<void()>)>;
  class Queue;

  // The thread that makes a team works in it.
  Team(Size threads, Schedule schedule) : threads_(threads), schedule_(std::move(schedule)) {
    ++busy_;
  }
  ~Team() { --busy_; }
  Team(const Team&) = delete;

  Size idle() const { return std::max<Size>(threads_ - busy_, 0); }

  // Runs `worker` here, and on idle cores too if `worth_sharing`. Each takes items from the queue.
  void share(Size count, bool worth_sharing, std::function<void(Queue&)> worker) const;

  void for_each(Size count, bool worth_sharing, const std::function<void(Size)>& function) const;

 private:
  // Over all calls, since a sweep makes several at once.
  static inline std::atomic<Size> busy_{0};
  Size threads_;
  Schedule schedule_;
};

class Team::Queue : public std::enable_shared_from_this<Queue> {
 public:
  Queue(const Team& team, Size count, bool shared, std::function<void(Queue&)> worker)
      : team_(team), count_(count), shared_(shared), worker_(std::move(worker)) {}

  std::optional<Size> next() {
    end_if_interrupted();
    const Size item = next_++;
    if (item >= count_) return std::nullopt;
    if (shared_ && item + 1 < count_ && team_.idle() > 0) recruit();
    return item;
  }

  // Works, and then waits for the helpers that have started. Waiting for one that is still
  // queued could deadlock, since this may be the thread that it is queued for.
  void lead() {
    work();
    std::unique_lock lock(mutex_);
    closed_ = true;
    busy_ -= invited_ + 1;
    all_done_.wait(lock, [&] { return helping_ == 0; });
    ++busy_;
    if (error_) std::rethrow_exception(error_);
  }

 private:
  void recruit() {
    {
      const std::lock_guard lock(mutex_);
      if (closed_) return;
      ++invited_;
      ++busy_;
    }
    team_.schedule_([queue = shared_from_this()] { queue->help(); });
  }

  void help() {
    std::unique_lock lock(mutex_);
    if (closed_) return;
    --invited_;
    ++helping_;
    lock.unlock();
    Interrupts::signals_at_start = signals_at_start_;
    if (next_ < count_) work();
    lock.lock();
    --busy_;
    if (--helping_ == 0) all_done_.notify_one();
  }

  void work() {
    try {
      worker_(*this);
    } catch (...) {
      const std::lock_guard lock(mutex_);
      error_ = std::current_exception();
      next_ = count_;
    }
  }

  const Team& team_;
  const Size count_;
  const bool shared_;
  const std::function<void(Queue&)> worker_;
  const int64_t signals_at_start_ = Interrupts::signals_at_start;
  std::atomic<Size> next_{0};

  std::mutex mutex_;  // guards all below
  std::condition_variable all_done_;
  Size invited_ = 0, helping_ = 0;
  bool closed_ = false;
  std::exception_ptr error_;
};

[[gnu::noinline]] inline void Team::share(Size count, bool worth_sharing,
                                          std::function<void(Queue&)> worker) const {
  std::make_shared<Queue>(*this, count, worth_sharing, std::move(worker))->lead();
}

[[gnu::noinline]] inline void Team::for_each(Size count, bool worth_sharing,
                                             const std::function<void(Size)>& function) const {
  if (count > 1 && worth_sharing) {
    return share(count, true, [&](Queue& queue) {
      while (const auto item = queue.next()) function(*item);
    });
  }
  for (Size item = 0; item < count; ++item) end_if_interrupted(), function(item);
}

// Whether this many multiplications repay waking another thread.
inline bool repays_a_thread(double multiplications) { return multiplications >= 2e6; }

}  // namespace jaxsparse
