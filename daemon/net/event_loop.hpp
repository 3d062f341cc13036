#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include "base/clock.hpp"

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

// One thread's Asio context, with timers, calls from other threads and descriptors.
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
  struct Asio;

  void await_events();
  void handle_events();
  // Around everything that Asio calls.
  template <typename Work>
  void dispatch(Work&& work);
  void run_tasks();

  std::vector<Task*> queue_;
  Instant now_ = instant_now();
  bool tasks_posted_ = false;
  std::unique_ptr<Asio> asio_;
};

class Timer {
 public:
  Timer(EventLoop& loop, std::function<void()> on_expiry);
  ~Timer();

  // Replaces an earlier start.
  void start(Nanos delay);
  bool running() const;

 private:
  struct State;

  std::shared_ptr<State> state_;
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
