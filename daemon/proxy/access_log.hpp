#pragma once

#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "base/clock.hpp"
#include "base/descriptor.hpp"
#include "base/result.hpp"
#include "proxy/message.hpp"

namespace rlbpf {

// A line of JSON for each request, in two parts, since a request's head does not last until its end.
// It leaves out the query, which may hold a key.
void begin_access_line(std::string& line, const RequestHead& head, std::string_view host, Address client,
                       Nanos wall);
void end_access_line(std::string& line, std::string_view verdict, std::string_view limit, int status,
                     std::uint64_t body_bytes, Nanos duration);

// Writes on a thread of its own: a slow or full disk costs lines, never requests. Safe from any thread.
class AccessLog {
 public:
  // "-" is standard output.
  static Result<std::unique_ptr<AccessLog>> open(const std::string& path);

  // `lines` must be whole lines.
  void append(std::string_view lines);
  // Opens the path anew, after a rotation.
  void reopen();
  std::uint64_t lines_lost() const { return lines_lost_; }

 private:
  Result<> open_file();
  void write_until(const std::stop_token& stop);

  std::string path_;
  Descriptor file_;
  std::mutex mutex_;
  std::condition_variable_any wakeup_;
  std::string waiting_;
  bool must_reopen_ = false;
  std::atomic<std::uint64_t> lines_lost_{0};
  std::jthread thread_;
};

}  // namespace rlbpf
