#pragma once

#include "limiter/client_address.hpp"
#include "replay/log_format.hpp"
#include "replay/log_json.hpp"
#include "replay/log_usage.hpp"
#include "replay/log_w3c.hpp"
#include "replay/logged_request.hpp"

namespace rlbpf {

// How to read the logs of one run.
struct LogOptions {
  LogOptions(LogFormat format, ClientIpRule rule, bool with_details);

  const LogFormat format;
  // The details are the headers and the ending.
  const bool with_details;
  // Reads X-Forwarded-For, whichever header the policy names.
  const ClientFinder clients;
  // Stands in for the peer where a log has only X-Forwarded-For.
  const Address some_proxy;
};

// Turns the lines of one log into requests: takes off wrappers, recognises the format, and reads its fields.
class LogLineParser {
 public:
  // Given for a line that is no request and no fault, such as a comment or the first part of a long line.
  static constexpr char kNothingToRead[] = "";
  static constexpr char kUnknownFormat[] =
      "it is in no log format that rlbpf knows; --format takes an nginx log_format";

  explicit LogLineParser(const LogOptions& options);

  // `request` views the line and this object.
  LineFault parse(std::string_view line, LoggedRequest& request);
  const LogUsage& usage() const { return usage_; }

 private:
  static constexpr std::size_t kMostWrappers = 5;

  // False while more parts are to come.
  bool join_parts(std::string_view& line, bool is_partial, std::string& room);
  LineFault read_text(std::string_view line);
  LineFault make_request(LoggedRequest& request);
  LineFault read_time(LoggedRequest& request);
  LineFault read_target(LoggedRequest& request);
  LineFault read_client(LoggedRequest& request);

  const LogOptions& options_;
  CommonLogReader common_;
  JsonLogReader json_;
  W3cLogReader w3c_;
  std::optional<LogTemplate> nginx_;

  LogFields fields_;
  LogUsage usage_;
  std::string wrappers_;
  std::array<std::string, kMostWrappers + 1> unwrapped_;
  std::string earlier_parts_;
  std::string stamp_;
  std::string last_stamp_;
  Nanos last_time_ = 0;
  std::string target_;
  std::string ending_;
};

}  // namespace rlbpf
