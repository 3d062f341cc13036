#pragma once

#include "net/event_loop.hpp"

namespace rlbpf::test {

// A task that only counts its runs.
struct IdleTask final : Task {
  using Task::Task;
  void run() override { ++runs; }

  int runs = 0;
};

// Until the loop has handled what is ready now.
inline void run_once(EventLoop& loop) {
  loop.post([&] { loop.stop(); });
  loop.run();
}

}  // namespace rlbpf::test
