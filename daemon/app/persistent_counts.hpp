#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>

#include "app/count_file.hpp"
#include "app/count_transfer.hpp"

namespace rlbpf {

// Makes the key table outlast the daemon. A thread saves it in the state folder or, during and after a
// handover, sends it to the new daemon, which then owns the file.
class PersistentCounts {
 public:
  PersistentCounts(KeyTable& table, const std::string& state_folder);
  // Saves or sends a last time, so whatever counts must have stopped.
  ~PersistentCounts();

  // From the old daemon's socket if there is one, or else from the file. Failures are only logged.
  // Call it before anything is hashed with the table.
  void restore(Descriptor old_daemon);
  // Until then nothing is written, so a start that fails leaves the file alone.
  void start_saving();
  // Gives the socket for the new daemon's `restore`.
  Descriptor hand_over();
  // The new daemon did not start.
  void resume_saving();
  // Empty unless saving fails.
  std::string notice() const;

 private:
  void run();
  // Each gives the least pause that should follow.
  Nanos save(Nanos margin);
  Nanos send(CountSender& sender);

  KeyTable& table_;
  const CountClock clock_ = CountClock::of_this_host();
  CountFile file_;
  std::optional<CountReceiver> receiver_;

  mutable std::mutex mutex_;
  std::condition_variable wakeup_;
  bool is_woken_ = false;
  bool is_stopping_ = false;
  bool owns_file_ = true;
  std::shared_ptr<CountSender> sender_;
  std::string notice_;

  std::thread thread_;
};

}  // namespace rlbpf
