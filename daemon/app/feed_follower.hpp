#pragma once

#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>

#include "metrics/feed_status.hpp"
#include "policy/feed.hpp"

namespace rlbpf {

// Says when a URL is fetched. Clients can add at most one fetch a minute.
class FetchSchedule {
 public:
  explicit FetchSchedule(Nanos period) : period_(period) {}

  // True once for each fetch. `saw_unknown_key` is remembered until a fetch answers it.
  bool take_turn(Nanos now, bool saw_unknown_key);
  void note_outcome(Nanos now, bool succeeded);

 private:
  const Nanos period_;
  Nanos due_ = 0;
  Nanos next_early_ = 0;
  Nanos retry_delay_ = kSecond;
  bool wanted_early_ = false;
};

// Keeps one feed up to date, on a thread of its own, so that a slow source delays no other.
class FeedFollower {
 public:
  // A file is read before this returns. What a URL gave is kept in `stored_file`.
  FeedFollower(std::shared_ptr<Feed> feed, std::string stored_file);

  const std::shared_ptr<Feed>& feed() const { return feed_; }
  // Returns once there is data, or the first attempt has failed, or at `deadline`.
  void await_first(Nanos deadline) const;
  FeedStatus status() const;
  // Destruction waits for a name server that is being asked, unless has_stopped().
  void request_stop() { thread_.request_stop(); }
  bool has_stopped() const { return stopped_; }

 private:
  void run(const std::stop_token& stop);
  void follow_file();
  void follow_url(const std::stop_token& stop);
  Result<> fetch(const std::stop_token& stop);
  void restore();
  void record(const Result<>& outcome, bool changed);
  std::string shown_location() const;

  const std::shared_ptr<Feed> feed_;
  const std::string stored_file_;
  FetchSchedule schedule_;
  std::string version_;  // a file's stamp, or what a URL gave
  bool is_stored_ = false;
  Nanos file_retry_at_ = 0;

  mutable std::mutex mutex_;
  mutable std::condition_variable_any changed_;
  std::optional<Result<>> outcome_;
  std::uint64_t failures_ = 0;
  std::atomic<bool> stopped_{false};
  std::jthread thread_;
};

}  // namespace rlbpf
