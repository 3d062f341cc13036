#pragma once

#include <string>
#include <vector>

#include "replay/log_fields.hpp"

namespace rlbpf {

// How the lines of one format were read, for the report.
struct FormatUsage {
  std::string format;
  std::string wrappers;  // each ends in a space
  std::uint64_t requests = 0;
  std::uint64_t files = 1;
  std::string first_file;
  std::array<std::vector<std::string>, kLogFieldCount> sources;

  void add_source(std::size_t field, std::string_view source);
};

// How logs were read, and how often the client was in doubt.
struct LogUsage {
  std::vector<FormatUsage> formats;
  std::uint64_t first_of_chain = 0;   // no peer was logged, and the first forwarded address was taken
  std::uint64_t untrusted_proxy = 0;  // X-Forwarded-For names another client, and the policy ignores it
  std::uint64_t two_addresses = 0;

  void count(const LogFields& fields, std::string_view wrappers);
  void add(const LogUsage& other, const std::string& file);
  // A note for each reason why a proxy or a server may have been taken for the client.
  std::vector<std::string> describe_doubts() const;

 private:
  FormatUsage* find(std::string_view format, std::string_view wrappers);
};

}  // namespace rlbpf
