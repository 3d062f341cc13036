#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>

#include "base/descriptor.hpp"
#include "base/result.hpp"
#include "net/event_loop.hpp"

// How a new daemon takes the place of a running one. It gets the very sockets and locks, so no connection
// is refused, and the old daemon goes on if the new one fails to start.
namespace rlbpf {

// Descriptors by what they are for.
using Estate = std::multimap<std::string, Descriptor>;

class Heir {
 public:
  // With no daemon on `socket`, it inherits nothing.
  static Result<Heir> claim(const std::string& socket);

  // None if there is no such descriptor left.
  Descriptor take(const std::string& label);
  // Tells the old daemon to stop, and closes what was not taken.
  void announce_serving();

 private:
  Descriptor connection_;
  Estate estate_;
};

class Testator final : public Task {
 public:
  struct Hooks {
    std::function<void()> step_aside;
    std::function<void(bool heir_serves)> conclude;
  };

  // It serves one heir. `estate` must outlive it.
  static Result<std::unique_ptr<Testator>> listen(EventLoop& loop, const std::string& socket,
                                                  const Estate& estate, Hooks hooks);
  ~Testator() override;

 private:
  Testator(EventLoop& loop, std::string path, const Estate& estate, Hooks hooks)
      : Task(loop), path_(std::move(path)), estate_(estate), hooks_(std::move(hooks)) {}

  void run() override;
  void stop_listening();

  const std::string path_;
  const Estate& estate_;
  const Hooks hooks_;
  Descriptor listener_;
  Descriptor heir_;
  Readiness readiness_{.task = this};
};

}  // namespace rlbpf
