#pragma once

#include <atomic>
#include <cstring>
#include <functional>
#include <string>
#include <vector>

#include "base/result.hpp"
#include "replay/log_line.hpp"

namespace rlbpf {

// Requests packed one after another.
class RequestBatch {
 public:
  void add(const LoggedRequest& request);
  void append(const RequestBatch& other) { bytes_ += other.bytes_; }
  std::size_t bytes() const { return bytes_.size(); }
  // Keeps the order of equal times.
  void sort();

  template <typename Visit>
  void for_each(Visit visit) const {
    LoggedRequest request;
    for (const char* at = bytes_.data(); at != bytes_.data() + bytes_.size();) {
      Head head;
      std::memcpy(&head, at, sizeof head);
      at += sizeof head;
      request.time = head.time;
      request.client = head.client;
      for (std::size_t i = 0; i < LoggedRequest::kTexts; at += head.sizes[i++])
        request.texts[i] = {at, head.sizes[i]};
      visit(request);
    }
  }

 private:
  struct Head {
    Nanos time = 0;
    Address client;
    std::array<std::uint16_t, LoggedRequest::kTexts> sizes{};
  };

  std::string bytes_;
  Nanos latest_ = 0;
  bool sorted_ = true;
};

struct ReadingTotals {
  std::atomic<std::uint64_t> bytes_read{0};  // of the files as they are stored
  std::uint64_t skipped = 0;
  std::vector<std::string> first_skipped;  // "file:line: why"
  std::vector<std::string> unreadable;     // the same, for each file that has lines but gave no request
  std::vector<std::string> empty;          // files with no lines but comments
  LogUsage usage;
};

// Reads logs, "-" being standard input, and gives their requests merged in order of time.
// It holds five minutes of each log, within which lines may be out of order.
Result<> read_logs(const std::vector<std::string>& paths, const LogOptions& options, ReadingTotals& totals,
                   const std::function<void(RequestBatch)>& take);

}  // namespace rlbpf
