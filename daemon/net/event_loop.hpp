#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "base/clock.hpp"
#include "base/descriptor.hpp"

namespace rlbpf {

class EventLoop;

// Something that the loop runs when it has work. Tasks wake one another and never call into one another's
// run(), so a task is destroyed only by itself or between runs, and writes are batched for free.
class Task {
 public:
  explicit Task(EventLoop& loop) : loop_(loop) {}
  Task(const Task&) = delete;
  Task& operator=(const Task&) = delete;
  virtual ~Task();

  EventLoop& loop() const { return loop_; }
  // Has run() called soon, once however often it is woken.
  void wake();

 protected:
  virtual void run() = 0;

 private:
  friend class EventLoop;

  EventLoop& loop_;
  std::uint32_t queue_place_ = 0;  // from 1; 0 if not queued
};

// What the loop last heard of a descriptor. Events come on edges: the user clears a flag on EAGAIN.
struct Readiness {
  Task* task = nullptr;
  bool readable = false;
  bool writable = false;
  bool peer_closed = false;  // an end of stream waits behind the data
  bool broken = false;       // both directions are closed
};

class Timer;

// One thread's descriptors, timers and calls from other threads. It stands on epoll itself: through Asio,
// each wakeup cost two more system calls, and a closed peer went unreported.
class EventLoop {
 public:
  EventLoop();
  ~EventLoop();

  void run();
  // These two are safe from any thread.
  void stop();
  void post(std::move_only_function<void()> work);

  // Wakes `readiness.task` on each event, until `fd` is closed or unwatched.
  bool watch(int fd, Readiness& readiness);
  // Needed only if another descriptor shares the open file.
  void unwatch(int fd);
  // Calls `work` again and again, for as long as the loop lasts.
  void every(Nanos period, std::function<void()> work);
  void on_signals(const std::vector<int>& signals, std::function<void(int)> handle);

  // Read once for each batch of events.
  Instant now() const { return now_; }

 private:
  friend class Task;
  friend class Timer;
  class Watcher;
  using Timers = std::multimap<Nanos, Timer*>;

  int milliseconds_to_wait() const;
  void run_tasks();
  void run_posted();

  std::vector<Task*> queue_;
  Instant now_ = instant_now();
  Descriptor epoll_;
  Descriptor doorbell_;
  std::atomic<bool> stopping_{false};
  Timers timers_;
  std::list<std::unique_ptr<Timer>> repeating_;
  std::vector<std::unique_ptr<Watcher>> watchers_;
  std::mutex mutex_;
  std::vector<std::move_only_function<void()>> posted_;
};

// Calls a function once after a delay, on the loop's thread.
class Timer {
 public:
  Timer(EventLoop& loop, std::function<void()> on_expiry) : loop_(loop), on_expiry_(std::move(on_expiry)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;
  ~Timer() { cancel(); }

  // Replaces an earlier start.
  void start(Nanos delay);
  bool running() const { return entry_.has_value(); }

 private:
  friend class EventLoop;

  void cancel();

  EventLoop& loop_;
  std::function<void()> on_expiry_;
  std::optional<EventLoop::Timers::iterator> entry_;
};

inline void Task::wake() {
  if (queue_place_ != 0) return;
  loop_.queue_.push_back(this);
  queue_place_ = loop_.queue_.size();
}

inline Task::~Task() {
  if (queue_place_ != 0) loop_.queue_[queue_place_ - 1] = nullptr;
}

}  // namespace rlbpf
