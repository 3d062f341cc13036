#pragma once

#include <atomic>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "base/clock.hpp"
#include "base/result.hpp"

namespace rlbpf {

// Data that a policy names but does not hold, as it changes by itself: a GeoIP database or a set of keys.
// It starts empty, and keeps the last good version that it was given. Safe from any thread.
class Feed {
 public:
  // Feeds with equal sources hold the same.
  struct Source {
    std::string field;     // the policy's, such as "asn_file"
    std::string location;  // an absolute path, or a URL
    std::string ca_file;
    Nanos period = 0;  // between fetches; 0 for a file

    bool is_url() const { return period != 0; }
    auto operator<=>(const Source&) const = default;
  };

  explicit Feed(Source source) : source_(std::move(source)) {}
  virtual ~Feed() = default;

  const Source& source() const { return source_; }
  virtual bool is_loaded() const = 0;
  // For a source that is a file.
  virtual Result<> load_file() = 0;
  // What becomes of requests while it is empty.
  virtual std::string_view effect_of_absence() const = 0;
  // Lookups that found it empty.
  std::uint64_t misses() const { return misses_; }

 protected:
  void count_miss() const { misses_.fetch_add(1, std::memory_order_relaxed); }

 private:
  const Source source_;
  mutable std::atomic<std::uint64_t> misses_{0};
};

}  // namespace rlbpf
