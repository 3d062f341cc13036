#include "replay/log_text.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "limiter/client_address.hpp"

namespace rlbpf {
namespace {

std::string_view take_log_word(std::string_view& rest) {
  while (!rest.empty() && is_space(rest.front())) rest.remove_prefix(1);
  const std::string_view word(rest.begin(),
                              std::ranges::find_if(rest, [](char c) { return c == ' ' || c == '\t'; }));
  rest.remove_prefix(std::min(rest.size(), word.size() + 1));
  return word;
}

// Takes the next text in quotes, within which a quote is escaped.
std::string_view take_quoted(std::string_view& rest) {
  take_until(rest, '"');
  const std::size_t end = find_unescaped(rest, "\"");
  const std::string_view text = end == std::string_view::npos ? "" : rest.substr(0, end);
  rest.remove_prefix(end == std::string_view::npos ? rest.size() : end + 1);
  return text;
}

// Takes "a", or all of "a, b, c".
std::string_view take_address_list(std::string_view& rest) {
  const std::string_view first = take_log_word(rest);
  std::string_view last = first;
  while (last.ends_with(',') && !rest.empty()) last = take_log_word(rest);
  return {first.data(), last.data() + last.size()};
}

std::string_view last_list_entry(std::string_view list) { return trim(list.substr(list.rfind(',') + 1)); }

bool is_all_digits(std::string_view word) { return !word.empty() && std::ranges::all_of(word, is_digit); }

}  // namespace

TextLogKind recognise_text_log(std::string_view line) {
  using enum TextLogKind;
  std::string_view rest = line;
  const std::string_view first = take_log_word(rest);
  if (first.starts_with('[') && first.ends_with(']') && rest.starts_with('"')) return kEnvoy;
  if (first.size() == 10 && first[4] == '-' && first[7] == '-' && is_all_digits(first.substr(0, 4)))
    return kW3c;
  const std::string_view second = take_log_word(rest);
  if (rest.starts_with("app/") && second.ends_with('Z')) return kAlb;
  if (first.contains(':') && second.starts_with('[') && second.ends_with(']') && !rest.starts_with('"'))
    return kHaproxy;
  const std::size_t bracket = line.find('[', 1);
  const bool has_time =
      bracket != std::string_view::npos && line.find('"', bracket) != std::string_view::npos;
  return has_time && (second == "-" || is_digit(line[bracket + 1]) || Address::parse(second)) ? kCommon
                                                                                              : kNone;
}

LineFault read_haproxy_line(std::string_view line, LogFields& fields) {
  using enum LogField;
  fields.format = "haproxy";
  fields.client_has_port = true;
  fields.set(kClient, take_log_word(line), "%ci");
  fields.set(kTime, take_log_word(line), "%tr");
  take_log_word(line);  // the frontend
  take_log_word(line);  // the backend and server
  const auto timers = std::ranges::count(take_log_word(line), '/') + 1;
  if (timers == 3) return "it is HAProxy's TCP log, which has no requests; 'option httplog' logs them";
  if (timers != 5) return "it is from HAProxy, but not in the format of 'option httplog'";
  fields.set(kStatus, take_log_word(line), "%ST");
  // With 'option logasap' a + says that more bytes followed.
  const std::string_view bytes = take_log_word(line);
  fields.set(kResponseBytes, bytes.substr(bytes.starts_with('+') ? 1 : 0), "%B");
  // Quotes in captured headers are encoded. A long request is cut off, and has no closing quote.
  take_until(line, '"');
  fields.set(kRequest, take_until(line, '"'), "%r");
  return nullptr;
}

LineFault read_envoy_line(std::string_view line, LogFields& fields) {
  using enum LogField;
  // Envoy does not escape quotes, so a value ends only at one that the next field follows.
  const auto take_value = [&](std::string_view ending) {
    const std::size_t end = std::min(line.size(), line.find(ending, 1));
    const std::string_view value = line.substr(0, end).substr(std::min<std::size_t>(1, end));
    line.remove_prefix(std::min(line.size(), end + 2));
    return value;
  };
  fields.set(kTime, take_log_word(line), "%START_TIME%");
  fields.set(kRequest, take_value("\" "), "the request line");
  fields.set(kStatus, take_log_word(line), "%RESPONSE_CODE%");
  // Versions differ in what comes next. The byte counts and two durations stand just before the headers.
  std::array<std::string_view, 4> words;
  while (!(line.starts_with('"') && is_all_digits(words[0]) && is_all_digits(words[1]))) {
    if (line.empty()) return "it begins as Envoy's lines do, but is not in Envoy's or Istio's default format";
    std::shift_left(words.begin(), words.end(), 1);
    words.back() = line.starts_with('"') ? take_value("\" ") : take_log_word(line);
  }
  fields.set(kRequestBytes, words[0], "%BYTES_RECEIVED%");
  fields.set(kResponseBytes, words[1], "%BYTES_SENT%");
  fields.set(kForwardedFor, take_value("\" \""), "%REQ(X-FORWARDED-FOR)%");
  fields.set(kUserAgent, take_value("\" \""), "%REQ(USER-AGENT)%");
  take_value("\" \"");  // the request's id
  fields.set(kHost, take_value("\" \""), "%REQ(:AUTHORITY)%");
  take_value("\" ");  // the upstream host
  // Istio adds the cluster, two addresses of the proxy's own, and the peer.
  for (std::string_view& word : words) word = take_log_word(line);
  fields.logs_peer = words[2].contains(':') && !words[2].starts_with('"');
  fields.format = fields.logs_peer ? "istio" : "envoy";
  if (fields.logs_peer) fields.set(kClient, words[3], "%DOWNSTREAM_REMOTE_ADDRESS%");
  return nullptr;
}

LineFault read_alb_line(std::string_view line, LogFields& fields) {
  using enum LogField;
  std::array<std::string_view, 12> words;
  for (std::string_view& word : words) word = take_log_word(line);
  if (!line.starts_with('"')) return "it is not in the format of an Application Load Balancer";
  fields.format = "alb";
  fields.client_has_port = true;
  fields.set(kTime, words[1], "time");
  fields.set(kClient, words[3], "client:port");
  fields.set(kStatus, words[8], "elb_status_code");
  fields.set(kRequestBytes, words[10], "received_bytes");
  fields.set(kResponseBytes, words[11], "sent_bytes");
  fields.set(kRequest, take_quoted(line), "request");
  fields.set(kUserAgent, take_quoted(line), "user_agent");
  return nullptr;
}

void CommonLogReader::read_addresses(std::string_view head, LogFields& fields) const {
  using enum LogField;
  const std::string_view first = take_address_list(head);
  const std::string_view second = take_address_list(head);
  if (!has_virtual_host_.value_or(second != "-" && Address::parse(last_list_entry(second))))
    return fields.set(kClient, first, "field 1");
  const bool first_is_address = !has_virtual_host_ && Address::parse(last_list_entry(first));
  if (first_is_address && second.contains(',')) {
    fields.set(kClient, first, "field 1");
    return fields.set(kForwardedFor, second, "field 2");
  }
  fields.set(kClient, second, "field 2");
  if (first.contains(',')) return fields.set(kForwardedFor, first, "field 1");
  fields.format = "vhost";
  fields.has_two_addresses = first_is_address;
  fields.set(kHost, first, "field 1");
}

void CommonLogReader::read_extension(std::string_view rest, LogFields& fields) {
  using enum LogField;
  std::string_view words = rest;
  if (const std::string_view number = take_log_word(words); is_all_digits(number)) {
    if (words.starts_with('"') && words.ends_with("ms")) {
      fields.format = "traefik";
      return;
    }
    if (take_log_word(words).contains('.') && words.starts_with('[')) {
      fields.format = "ingress-nginx";
      return fields.set(kRequestBytes, number, "$request_length");
    }
  }
  // nginx's stock format has X-Forwarded-For here, but others have the host or the upstream's address and
  // port.
  const std::string_view before = rest.substr(0, rest.find('"'));
  const std::string_view label = before.substr(before.find_last_of(" \t") + 1);
  const std::string_view value = take_quoted(rest);
  if (LogFields::is_absent(value)) return;
  const bool is_named =
      label.contains("forward") || label.contains("Forward") || starts_with_ignoring_case(label, "xff");
  const std::string_view nearest = last_list_entry(value);
  // Some load balancers add the client's port, which unlike a server's is an ephemeral one.
  const bool is_address =
      Address::parse(nearest) ||
      (parse_forwarded_entry(nearest) && parse_number<int>(nearest.substr(nearest.rfind(':') + 1)) >= 32768 &&
       rest.empty());
  forwarded_lead_ += is_address ? 1 : -1;
  if (is_named || (label.empty() && is_address && forwarded_lead_ >= 0))
    fields.set(kForwardedFor, value, "the quotes after the user agent");
}

LineFault CommonLogReader::read(std::string_view line, LogFields& fields) {
  using enum LogField;
  // The time is in the last brackets before the request. A user name or an IPv6 address may have some too.
  std::size_t open = line.find('[', 1);
  const std::size_t quote = line.find('"', open);
  if (quote == std::string_view::npos) return "it has no time in brackets with a request in quotes after it";
  const auto is_time = [&] { return line.substr(open, 6).find_first_of("/-") != std::string_view::npos; };
  while (!is_time() && line.find('[', open + 1) < quote) open = line.find('[', open + 1);
  fields.format = "common";
  read_addresses(line.substr(0, open), fields);
  line.remove_prefix(open + 1);
  fields.set(kTime, take_until(line, ']'), "the brackets");
  fields.set(kRequest, take_quoted(line), "the first quotes");

  std::string_view rest = line;
  if (const std::string_view status = take_log_word(rest); status.size() == 3 && is_all_digits(status)) {
    fields.set(kStatus, status, "the number after the request");
    // Apache writes a dash for no bytes.
    const std::string_view bytes = take_log_word(rest);
    if (bytes == "-" || is_all_digits(bytes))
      fields.set(kResponseBytes, bytes == "-" ? "0" : bytes, "the number after the status");
  }
  if (!line.contains('"')) return nullptr;
  if (fields.format == "common") fields.format = "combined";
  fields.set(kReferer, take_quoted(line), "the second quotes");
  fields.set(kUserAgent, take_quoted(line), "the third quotes");
  if (!line.empty()) read_extension(line, fields);
  return nullptr;
}

}  // namespace rlbpf
