#pragma once

#include <array>
#include <thread>

#include "app/count_format.hpp"
#include "base/descriptor.hpp"

// Counts on their way from a daemon to the one that takes over. Both serve for a while, so a snapshot is
// followed by what has changed since, which the new daemon adds to what it has counted itself.
namespace rlbpf {

class CountSender {
 public:
  CountSender(Descriptor socket, const KeyTable& table, CountClock clock);

  // The first call sends the snapshot. Do not call it again after an error.
  Result<> send_changes();
  // Makes `send_changes` fail at once, also in another thread.
  void interrupt() const;

 private:
  struct SentShard {
    std::uint64_t operations = 0;
    CountBatch batch;
  };

  const Descriptor socket_;
  const KeyTable& table_;
  const CountClock clock_;
  CountWriter writer_{socket_.get()};
  std::array<SentShard, KeyTable::kShards> sent_;
};

class CountReceiver {
 public:
  CountReceiver(Descriptor socket, KeyTable& table, CountClock clock);
  // Adds what has been sent so far.
  ~CountReceiver();

  // As CountReader::begin. After an error the table is untouched.
  Result<> begin() { return reader_.begin(); }
  // Returns once the snapshot is in the table. A thread then adds the changes as they come.
  Result<> receive();

 private:
  const Descriptor socket_;
  CountReader reader_;
  std::jthread thread_;
};

}  // namespace rlbpf
