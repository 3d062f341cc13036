#include "net/event_loop.hpp"

#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <array>
#include <csignal>

namespace rlbpf {
namespace {

// The handler's end of a pipe. It stays open, as a signal may come at any time.
std::atomic<int> signal_pipe{-1};

void note_signal(int number) {
  const int error = errno;
  const auto byte = static_cast<char>(number);
  [[maybe_unused]] const ssize_t written = write(signal_pipe, &byte, 1);
  errno = error;
}

}  // namespace

// Runs a function whenever a descriptor of the loop's own has an event.
class EventLoop::Watcher final : public Task {
 public:
  Watcher(EventLoop& loop, int fd, std::function<void()> work) : Task(loop), work_(std::move(work)) {
    loop.watch(fd, readiness_);
  }

 private:
  void run() override { work_(); }

  std::function<void()> work_;
  Readiness readiness_{.task = this};
};

EventLoop::EventLoop()
    : epoll_(epoll_create1(EPOLL_CLOEXEC)), doorbell_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  // The doorbell is never read: epoll is edge-triggered, so every write raises an event.
  watchers_.push_back(std::make_unique<Watcher>(*this, doorbell_.get(), [this] { run_posted(); }));
}

EventLoop::~EventLoop() = default;

void EventLoop::run() {
  std::array<epoll_event, 256> events;
  while (!stopping_.load(std::memory_order_relaxed)) {
    const int count = epoll_wait(epoll_.get(), events.data(), events.size(), milliseconds_to_wait());
    now_ = instant_now();
    for (int i = 0; i < count; ++i) {
      const std::uint32_t flags = events[i].events;
      Readiness& readiness = *static_cast<Readiness*>(events[i].data.ptr);
      readiness.broken |= (flags & (EPOLLERR | EPOLLHUP)) != 0;
      readiness.peer_closed |= readiness.broken || (flags & EPOLLRDHUP) != 0;
      readiness.readable |= readiness.peer_closed || (flags & EPOLLIN) != 0;
      readiness.writable |= readiness.broken || (flags & EPOLLOUT) != 0;
      readiness.task->wake();
    }
    // Tasks run before timers, so that an answer which has arrived is read before its timeout fires.
    run_tasks();
    while (!timers_.empty() && timers_.begin()->first <= now_.steady) {
      Timer* const timer = timers_.extract(timers_.begin()).mapped();
      timer->entry_.reset();
      timer->on_expiry_();
    }
  }
}

int EventLoop::milliseconds_to_wait() const {
  if (!queue_.empty()) return 0;
  if (timers_.empty()) return -1;
  return static_cast<int>(
      divide_up(std::clamp<Nanos>(timers_.begin()->first - now_.steady, 0, kHour), kMillisecond));
}

void EventLoop::run_tasks() {
  // Tasks that keep waking themselves must leave room for events and timers.
  const std::size_t most = queue_.size() * 8 + 64;
  std::size_t done = 0;
  for (; done < queue_.size() && done < most; ++done) {
    if (Task* task = queue_[done]) {
      task->queue_place_ = 0;
      task->run();
    }
  }
  queue_.erase(queue_.begin(), queue_.begin() + static_cast<std::ptrdiff_t>(done));
  for (std::size_t place = 0; place < queue_.size(); ++place) {
    if (queue_[place] != nullptr) queue_[place]->queue_place_ = place + 1;
  }
}

void EventLoop::stop() {
  stopping_ = true;
  eventfd_write(doorbell_.get(), 1);
}

void EventLoop::post(std::move_only_function<void()> work) {
  std::unique_lock lock(mutex_);
  posted_.push_back(std::move(work));
  const bool is_first = posted_.size() == 1;
  lock.unlock();
  if (is_first) eventfd_write(doorbell_.get(), 1);
}

void EventLoop::run_posted() {
  std::unique_lock lock(mutex_);
  std::vector<std::move_only_function<void()>> batch = std::exchange(posted_, {});
  lock.unlock();
  now_ = instant_now();
  for (auto& work : batch) work();
}

bool EventLoop::watch(int fd, Readiness& readiness) {
  epoll_event event{.events = EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET, .data = {.ptr = &readiness}};
  return epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event) == 0;
}

void EventLoop::unwatch(int fd) { epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr); }

void EventLoop::every(Nanos period, std::function<void()> work) {
  std::unique_ptr<Timer>& timer = repeating_.emplace_back();
  timer = std::make_unique<Timer>(*this, [&timer, period, work = std::move(work)] {
    timer->start(period);
    work();
  });
  timer->start(period);
}

void EventLoop::on_signals(const std::vector<int>& signals, std::function<void(int)> handle) {
  std::array<int, 2> ends{-1, -1};
  if (pipe2(ends.data(), O_CLOEXEC | O_NONBLOCK) != 0) return;
  signal_pipe = ends[1];
  watchers_.push_back(std::make_unique<Watcher>(*this, ends[0], [from = ends[0], handle = std::move(handle)] {
    for (char number = 0; read(from, &number, 1) == 1;) handle(number);
  }));
  for (const int signal : signals) std::signal(signal, note_signal);
}

void Timer::start(Nanos delay) {
  cancel();
  entry_ = loop_.timers_.emplace(steady_now() + delay, this);
}

void Timer::cancel() {
  if (entry_) loop_.timers_.erase(*std::exchange(entry_, std::nullopt));
}

}  // namespace rlbpf
