#include "replay/log_usage.hpp"

#include <fmt/format.h>

#include <algorithm>

namespace rlbpf {

void FormatUsage::add_source(std::size_t field, std::string_view source) {
  constexpr std::size_t kMostSources = 4;
  std::vector<std::string>& known = sources[field];
  if (known.size() < kMostSources && std::ranges::find(known, source) == known.end())
    known.emplace_back(source);
}

FormatUsage* LogUsage::find(std::string_view format, std::string_view wrappers) {
  constexpr std::size_t kMostFormats = 32;
  for (FormatUsage& usage : formats) {
    if (usage.format == format && usage.wrappers == wrappers) return &usage;
  }
  if (formats.size() == kMostFormats) return nullptr;
  return &formats.emplace_back(FormatUsage{std::string(format), std::string(wrappers)});
}

void LogUsage::count(const LogFields& fields, std::string_view wrappers) {
  two_addresses += fields.has_two_addresses ? 1 : 0;
  FormatUsage* const usage = find(fields.format, wrappers);
  if (usage == nullptr) return;
  ++usage->requests;
  for (std::size_t i = 0; i < kLogFieldCount; ++i) {
    const std::string_view source = fields.entry(static_cast<LogField>(i)).source;
    if (!source.empty()) usage->add_source(i, source);
  }
}

void LogUsage::add(const LogUsage& other, const std::string& file) {
  for (const FormatUsage& theirs : other.formats) {
    FormatUsage* const ours = find(theirs.format, theirs.wrappers);
    if (ours == nullptr) continue;
    if (ours->requests == 0) {
      ours->first_file = file;
    } else {
      ++ours->files;
    }
    ours->requests += theirs.requests;
    for (std::size_t i = 0; i < kLogFieldCount; ++i) {
      for (const std::string& source : theirs.sources[i]) ours->add_source(i, source);
    }
  }
  first_of_chain += other.first_of_chain;
  untrusted_proxy += other.untrusted_proxy;
  two_addresses += other.two_addresses;
}

std::vector<std::string> LogUsage::describe_doubts() const {
  std::vector<std::string> notes;
  if (first_of_chain > 0) {
    notes.push_back(
        fmt::format("in {} of the lines the client is the first of several addresses in X-Forwarded-For, "
                    "which a client can "
                    "forge; with client_ip.trusted_proxies it is the last address that is not a proxy's",
                    first_of_chain));
  }
  if (untrusted_proxy > 0) {
    notes.push_back(fmt::format(
        "in {} of the lines X-Forwarded-For names another client than the address that was counted; if that "
        "address is your proxy's, add it to client_ip.trusted_proxies",
        untrusted_proxy));
  }
  if (two_addresses > 0) {
    notes.push_back(fmt::format(
        "in {} of the lines two addresses come first, and were read as the virtual host and then the client; "
        "--format can say otherwise",
        two_addresses));
  }
  return notes;
}

}  // namespace rlbpf
