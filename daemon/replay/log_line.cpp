#include "replay/log_line.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "replay/log_prefix.hpp"

namespace rlbpf {
namespace {

// Docker cuts longer lines into parts of this size.
constexpr std::size_t kDockerPartBytes = 16 << 10;
constexpr std::size_t kLongestJoinedLine = 1 << 20;

ClientIpRule with_forwarded_for(ClientIpRule rule) {
  rule.header = "x-forwarded-for";
  return rule;
}

// A byte that is not printable is logged as it came, or as \xHH. Routes know it as %HH.
void append_logged_target(std::string& out, std::string_view text) {
  for (std::size_t i = 0; i < text.size(); ++i) {
    const auto byte = static_cast<unsigned char>(text[i]);
    if (text.substr(i).starts_with("\\x")) {
      out += '%';
      ++i;
    } else if (byte >= 0x80) {
      out += fmt::format("%{:02X}", byte);
    } else {
      out += text[i];
    }
  }
}

std::string_view host_of_url(std::string_view url) {
  url.remove_prefix(url.find("://") + 3);
  return url.substr(0, url.find_first_of("/?"));
}

}  // namespace

LogOptions::LogOptions(LogFormat format, ClientIpRule rule, bool with_details)
    : format(std::move(format)),
      with_details(with_details),
      clients(with_forwarded_for(rule)),
      some_proxy(rule.trusted_proxies.empty() ? Address() : rule.trusted_proxies.front().first) {}

LogLineParser::LogLineParser(const LogOptions& options)
    : options_(options),
      common_(options.format.has_virtual_host),
      json_(options.format.json),
      nginx_(options.format.nginx) {}

LineFault LogLineParser::parse(std::string_view line, LoggedRequest& request) {
  if (line.contains('\0')) return "it holds NUL bytes, so it is not text";
  const LogFormat& format = options_.format;
  LineFault template_fault = nullptr;
  wrappers_.clear();
  for (std::string& room : unwrapped_) {
    // A part of a long line may end in a space that matters.
    std::string_view untrimmed = line.substr(std::min(line.size(), line.find_first_not_of(" \t")));
    line = trim(line);
    // journalctl writes such lines as "-- Boot 1a2b --".
    if (line.empty() || (line.starts_with("-- ") && line.ends_with(" --"))) return kNothingToRead;
    if (line.starts_with('#')) {
      w3c_.read_directive(line);
      return kNothingToRead;
    }
    // A log_format may itself begin as a prefix does, so it is tried before each is taken off.
    if (nginx_) {
      fields_.clear();
      template_fault = nginx_->read(line, fields_);
      if (template_fault == nullptr) template_fault = make_request(request);
      if (template_fault == nullptr) return nullptr;
    }
    fields_.clear();
    if (const std::optional<LogPrefix> prefix = take_log_prefix(untrimmed)) {
      wrappers_.append(prefix->name) += ' ';
      line = untrimmed;
      if (prefix->name == "cri" && !join_parts(line, prefix->is_partial, room)) return kNothingToRead;
      continue;
    }
    JsonLogReader::Envelope envelope;
    LineFault fault = line.starts_with('{') ? json_.read(line, fields_, envelope)
                      : nginx_              ? nullptr
                                            : read_text(line);
    if (!envelope.name.empty()) {
      wrappers_.append(envelope.name) += ' ';
      line = unescape_logged(envelope.escaped_line, LogEscapes::kBackslash, room);
      if (line.contains('\0')) return "it holds NUL bytes, so it is not text";
      const bool is_partial = line.size() >= kDockerPartBytes && !line.ends_with('\n');
      if (envelope.name == "docker-json" && !join_parts(line, is_partial, room)) return kNothingToRead;
      continue;
    }
    if (nginx_) return template_fault;
    if (line.starts_with('{') && !format.is_automatic() && format.json.empty())
      fault = "it is JSON, which the format of --format is not";
    return fault != nullptr ? fault : make_request(request);
  }
  return kUnknownFormat;
}

bool LogLineParser::join_parts(std::string_view& line, bool is_partial, std::string& room) {
  if (!is_partial && earlier_parts_.empty()) return true;
  if (earlier_parts_.size() < kLongestJoinedLine) earlier_parts_ += line;
  if (is_partial) return false;
  room.swap(earlier_parts_);
  earlier_parts_.clear();
  line = room;
  return true;
}

LineFault LogLineParser::read_text(std::string_view line) {
  using enum TextLogKind;
  const LogFormat& format = options_.format;
  TextLogKind kind = format.is_automatic() ? recognise_text_log(line) : format.text;
  if (format.is_automatic() && kind == kNone && w3c_.has_columns()) kind = kW3c;
  switch (kind) {
    case kCommon: return common_.read(line, fields_);
    case kHaproxy: return read_haproxy_line(line, fields_);
    case kEnvoy: return read_envoy_line(line, fields_);
    case kAlb: return read_alb_line(line, fields_);
    case kW3c: return w3c_.read(line, fields_);
    case kNone: break;
  }
  if (line == "[" || line.starts_with("[{"))
    return "it is a JSON array; \"jq -c '.[]'\" puts each object on a line";
  return format.is_automatic() ? kUnknownFormat : "it is not JSON, which the format of --format is";
}

LineFault LogLineParser::make_request(LoggedRequest& request) {
  using enum LogField;
  request.texts = {};
  LineFault fault = read_time(request);
  if (fault == nullptr) fault = read_target(request);
  if (fault == nullptr) fault = read_client(request);
  if (fault != nullptr) return fault;
  usage_.count(fields_, wrappers_);
  if (!options_.with_details) return nullptr;
  request.texts[LoggedRequest::kReferer] = fields_[kReferer];
  request.texts[LoggedRequest::kUserAgent] = fields_[kUserAgent];
  request.texts[LoggedRequest::kForwardedFor] = fields_[kForwardedFor];
  request.texts[LoggedRequest::kOtherHeaders] = fields_.other_headers;
  ending_.clear();
  for (const LogField field : {kStatus, kResponseBytes, kRequestBytes})
    ending_.append(fields_[field]) += '\n';
  request.texts[LoggedRequest::kEnding] = ending_;
  return nullptr;
}

LineFault LogLineParser::read_time(LoggedRequest& request) {
  std::string_view stamp = fields_[LogField::kTime];
  if (stamp.empty()) return "it has no time";
  if (const std::string_view date = fields_[LogField::kDate]; !date.empty())
    stamp = stamp_.assign(date).append(" ").append(stamp);
  if (stamp != last_stamp_) {
    const auto time = parse_any_log_time(stamp);
    if (!time)
      return "its time is not written as 2026-01-31T12:00:00Z, as 31/Jan/2026:12:00:00 +0000 or as Unix time";
    last_stamp_ = stamp;
    last_time_ = *time;
  }
  request.time = last_time_;
  return nullptr;
}

LineFault LogLineParser::read_target(LoggedRequest& request) {
  using enum LogField;
  std::string_view words = fields_[kRequest];
  std::string_view method = take_until(words, ' ');
  std::string_view target = take_until(words, ' ');
  if (target.empty() || !is_token(method)) {
    // Some call the path alone the request.
    target = fields_[kTarget].empty() && method.starts_with('/') ? method : fields_[kTarget];
    method = fields_[kMethod];
  }
  // Envoy and load balancers write dashes for what never came.
  if (LogFields::is_absent(method) || LogFields::is_absent(target)) return "it has no method and path";

  const std::string_view query = target.contains('?') ? "" : fields_[kQuery];
  if (std::ranges::any_of(target, [](char c) { return c == '\\' || (c & 0x80) != 0; }) || !query.empty()) {
    target_.clear();
    append_logged_target(target_, target);
    if (!query.empty() && !query.starts_with('?')) target_ += '?';
    append_logged_target(target_, query);
    target = target_;
  }
  if (!target.starts_with('/') && target.contains("://"))
    fields_.set(kHost, host_of_url(target), "the request's URL");
  const std::string_view host = fields_[kHost];
  request.texts[LoggedRequest::kMethod] = method;
  request.texts[LoggedRequest::kTarget] = target;
  request.texts[LoggedRequest::kHost] = host.contains("://") ? host_of_url(host) : host;
  return nullptr;
}

LineFault LogLineParser::read_client(LoggedRequest& request) {
  using enum LogField;
  constexpr LineFault kNoAddress = "its client is not an IP address; a host name will not do";
  if (!fields_.logs_peer) fields_.set(kClient, fields_[kForwardedFor], fields_.entry(kForwardedFor).source);
  const std::string_view logged = fields_[kClient];
  if (logged.empty()) return "it has no client address, and no X-Forwarded-For in its place";
  const auto first_of = [](std::string_view list) { return parse_forwarded_entry(take_until(list, ',')); };

  if (!logged.contains(',')) {
    const auto peer = logged.contains(':') ? parse_forwarded_entry(logged, fields_.client_has_port)
                                           : Address::parse(logged);
    if (!peer) return kNoAddress;
    request.client = *peer;
    const std::string_view forwarded = fields_[kForwardedFor];
    if (!forwarded.empty() && forwarded != logged && !options_.clients.trusts(*peer) &&
        first_of(forwarded).value_or(*peer) != *peer)
      ++usage_.untrusted_proxy;
    return nullptr;
  }

  // X-Forwarded-For stands where the peer would, so the peer is taken to be a proxy that the policy trusts.
  fields_.set(kForwardedFor, logged, fields_.entry(kClient).source);
  if (options_.clients.trusts(options_.some_proxy)) {
    const Header header{"x-forwarded-for", logged};
    const Client client = options_.clients.find({.headers = {&header, 1}, .peer = options_.some_proxy});
    request.client = client.address;
    return client.is_unreadable ? kNoAddress : nullptr;
  }
  const auto first = first_of(logged);
  if (!first) return kNoAddress;
  request.client = *first;
  ++usage_.first_of_chain;
  return nullptr;
}

}  // namespace rlbpf
