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
using LabelledDescriptors = std::multimap<std::string, Descriptor>;

// Tells each of the two daemons whether the other still runs. It is a pair of sockets that carries nothing.
class Lifeline {
 public:
  Lifeline() = default;
  explicit Lifeline(Descriptor end) : end_(std::move(end)) {}

  // Gives the end that is for the other daemon, or none on failure.
  Descriptor open();
  // False also if the other daemon is of a version that keeps no lifeline.
  bool is_running() const;

 private:
  Descriptor end_;
};

// The new daemon's side.
class HandoverClient {
 public:
  // With no daemon on `socket`, it inherits nothing.
  static Result<HandoverClient> claim(const std::string& socket);

  // None if there is no such descriptor left.
  Descriptor take(const std::string& label);
  // Tells the old daemon to stop, and closes what was not taken.
  void announce_serving();

 private:
  Descriptor connection_;
  LabelledDescriptors descriptors_;
};

// The running daemon's side.
class HandoverServer final : public Task {
 public:
  struct Hooks {
    // Gives descriptors that are made for this one client.
    std::function<LabelledDescriptors()> step_aside;
    std::function<void(bool client_serves)> conclude;
  };

  // It serves one client. `descriptors` must outlive it.
  static Result<std::unique_ptr<HandoverServer>> listen(EventLoop& loop, const std::string& socket,
                                                        const LabelledDescriptors& descriptors, Hooks hooks);
  ~HandoverServer() override;

 private:
  HandoverServer(EventLoop& loop, std::string path, const LabelledDescriptors& descriptors, Hooks hooks)
      : Task(loop), path_(std::move(path)), descriptors_(descriptors), hooks_(std::move(hooks)) {}

  void run() override;
  void stop_listening();

  const std::string path_;
  const LabelledDescriptors& descriptors_;
  const Hooks hooks_;
  Descriptor listener_;
  Descriptor client_;
  Readiness readiness_{.task = this};
};

}  // namespace rlbpf
