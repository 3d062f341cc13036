#include "net/event_loop.hpp"

#include <sys/epoll.h>

#include <array>
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/asio/steady_timer.hpp>
#include <list>

namespace rlbpf {

namespace asio = boost::asio;
using boost::system::error_code;

// Sockets sit in an epoll set of their own, which Asio waits on as one descriptor. Asio's own sockets
// would cost a failed read or an epoll_ctl for each wait, and do not report that the peer has closed.
struct EventLoop::Asio {
  asio::io_context context{1};
  asio::posix::stream_descriptor sockets{context, epoll_create1(EPOLL_CLOEXEC)};
  std::unique_ptr<asio::signal_set> signals;
  std::function<void()> await_signal;
  std::list<std::unique_ptr<Timer>> repeating;
};

struct Timer::State {
  EventLoop& loop;
  asio::steady_timer timer;
  std::function<void()> on_expiry;
  std::uint64_t generation = 0;
  bool running = false;
};

EventLoop::EventLoop() : asio_(std::make_unique<Asio>()) {}

EventLoop::~EventLoop() = default;

template <typename Work>
void EventLoop::dispatch(Work&& work) {
  now_ = instant_now();
  work();
  run_tasks();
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
  if (!queue_.empty() && !std::exchange(tasks_posted_, true)) post([this] { tasks_posted_ = false; });
}

void EventLoop::await_events() {
  asio_->sockets.async_wait(asio::posix::descriptor_base::wait_read, [this](const error_code& error) {
    if (!error) handle_events();
  });
}

void EventLoop::handle_events() {
  constexpr int kBatchesInARow = 8;
  std::array<epoll_event, 256> events;
  for (int batch = 0; batch < kBatchesInARow; ++batch) {
    const int count = epoll_wait(asio_->sockets.native_handle(), events.data(), events.size(), 0);
    if (count <= 0) break;
    dispatch([&] {
      for (int i = 0; i < count; ++i) {
        const std::uint32_t flags = events[i].events;
        Readiness& readiness = *static_cast<Readiness*>(events[i].data.ptr);
        readiness.broken |= (flags & (EPOLLERR | EPOLLHUP)) != 0;
        readiness.peer_closed |= readiness.broken || (flags & EPOLLRDHUP) != 0;
        readiness.readable |= readiness.peer_closed || (flags & EPOLLIN) != 0;
        readiness.writable |= readiness.broken || (flags & EPOLLOUT) != 0;
        readiness.task->wake();
      }
    });
    // A lone event means a quiet loop, where looking again would most likely be a wasted call.
    if (count == 1) break;
  }
  await_events();
}

void EventLoop::run() {
  await_events();
  post([] {});
  asio_->context.run();
}

void EventLoop::stop() { asio_->context.stop(); }

void EventLoop::post(std::move_only_function<void()> work) {
  asio::post(asio_->context, [this, work = std::move(work)]() mutable { dispatch(work); });
}

bool EventLoop::watch(int fd, Readiness& readiness) {
  epoll_event event{.events = EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET, .data = {.ptr = &readiness}};
  return epoll_ctl(asio_->sockets.native_handle(), EPOLL_CTL_ADD, fd, &event) == 0;
}

void EventLoop::unwatch(int fd) { epoll_ctl(asio_->sockets.native_handle(), EPOLL_CTL_DEL, fd, nullptr); }

void EventLoop::every(Nanos period, std::function<void()> work) {
  std::unique_ptr<Timer>& timer = asio_->repeating.emplace_back();
  timer = std::make_unique<Timer>(*this, [&timer, period, work = std::move(work)] {
    timer->start(period);
    work();
  });
  timer->start(period);
}

void EventLoop::on_signals(const std::vector<int>& signals, std::function<void(int)> handle) {
  asio_->signals = std::make_unique<asio::signal_set>(asio_->context);
  for (const int signal : signals) asio_->signals->add(signal);
  asio_->await_signal = [this, handle = std::move(handle)] {
    asio_->signals->async_wait([this, &handle](const error_code& error, int signal) {
      if (error) return;
      asio_->await_signal();
      dispatch([&] { handle(signal); });
    });
  };
  asio_->await_signal();
}

Timer::Timer(EventLoop& loop, std::function<void()> on_expiry)
    : state_(std::make_shared<State>(
          State{loop, asio::steady_timer(loop.asio_->context), std::move(on_expiry)})) {}

Timer::~Timer() = default;

void Timer::start(Nanos delay) {
  state_->running = true;
  state_->timer.expires_after(std::chrono::nanoseconds(delay));
  state_->timer.async_wait(
      [weak = std::weak_ptr(state_), generation = ++state_->generation](const error_code&) {
        const std::shared_ptr<State> state = weak.lock();
        if (!state || state->generation != generation) return;
        state->running = false;
        state->loop.dispatch(state->on_expiry);
      });
}

bool Timer::running() const { return state_->running; }

}  // namespace rlbpf
