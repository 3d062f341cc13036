#include "replay/log_line.hpp"

#include <absl/container/flat_hash_map.h>

#include <absl/strings/str_replace.h>
#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/text.hpp"
#include "base/timestamp.hpp"
#include "limiter/client_address.hpp"

namespace rlbpf {
namespace {

using enum LoggedRequest::Text;

constexpr const char* kNoAddress = "it has no client address; a host name will not do";
constexpr const char* kNoTime = "its time cannot be read";
constexpr const char* kNoRequest = "it has no method and path";

// Takes the next text in quotes, within which a quote is escaped. A lone "-" is none.
std::string_view take_quoted(std::string_view& rest) {
  take_until(rest, '"');
  std::size_t end = rest.find('"');
  const auto is_escaped = [&] { return (end - 1 - rest.substr(0, end).find_last_not_of('\\')) % 2 == 1; };
  while (end != std::string_view::npos && is_escaped()) end = rest.find('"', end + 1);
  const std::string_view text = end == std::string_view::npos ? "" : rest.substr(0, end);
  rest.remove_prefix(end == std::string_view::npos ? rest.size() : end + 1);
  return text == "-" ? "" : text;
}

std::string with_high_bytes_encoded(std::string_view text) {
  std::string plain;
  plain.reserve(text.size());
  for (const unsigned char byte : text) {
    if (byte < 0x80) {
      plain += static_cast<char>(byte);
    } else {
      plain += fmt::format("%{:02X}", byte);
    }
  }
  return plain;
}

// "GET /path HTTP/1.1"
bool split_request(std::string_view line, LoggedRequest& request) {
  request.texts[kMethod] = take_until(line, ' ');
  request.texts[kTarget] = take_until(line, ' ');
  return !request.texts[kTarget].empty() && is_token(request.texts[kMethod]);
}

std::optional<Nanos> parse_any_time(std::string_view text) {
  if (text.starts_with('[') && text.ends_with(']')) text = text.substr(1, text.size() - 2);
  const auto time =
      text.size() > 2 && (text[1] == '/' || text[2] == '/') ? parse_log_time(text) : parse_timestamp(text);
  return time > 0 && time < 200 * 365 * kDay ? time : std::nullopt;
}

// Collects a line's fields by the names that nginx, Apache, Caddy, Traefik, Envoy and rlbpf give them.
class JsonFields final : public nlohmann::json::json_sax_t {
 public:
  enum { kTime = kTexts, kClient, kRequest, kQuery, kStatus, kResponseBytes, kRequestBytes, kFields };

  std::array<std::string, kFields> values;

  bool key(string_t& name) override {
    name_ = name;
    return true;
  }
  bool string(string_t& text) override { return take(text); }
  bool number_unsigned(number_unsigned_t number) override { return take(std::to_string(number)); }
  bool number_float(number_float_t, const string_t& text) override { return take(text); }
  bool start_object(std::size_t) override {
    if (++depth_ > 1 && section_depth_ == 0 && (name_ == "headers" || name_.starts_with("resp"))) {
      section_depth_ = depth_;
      in_response_ = name_ != "headers";
    }
    return true;
  }
  bool end_object() override {
    if (depth_-- == section_depth_) section_depth_ = 0;
    return true;
  }
  bool null() override { return true; }
  bool boolean(bool) override { return true; }
  bool number_integer(number_integer_t) override { return true; }
  bool binary(binary_t&) override { return true; }
  bool start_array(std::size_t) override { return true; }
  bool end_array() override { return true; }
  bool parse_error(std::size_t, const std::string&, const nlohmann::json::exception&) override {
    return false;
  }

 private:
  // Each field's names, the most telling first.
  static const absl::flat_hash_map<std::string, std::pair<int, int>>& fields_by_name() {
    static const auto all = [] {
      absl::flat_hash_map<std::string, std::pair<int, int>> fields;
      const auto add = [&](int field, std::string_view names) {
        int rank = 100;
        for (const std::string_view name : split_any(names, " ")) fields[std::string(name)] = {field, rank--};
      };
      add(kTime, "msec startutc start_time time ts timestamp @timestamp time_iso8601 time_local");
      add(kClient, "client client_ip remote_addr remote_ip clienthost clientip ip downstream_remote_address");
      add(kMethod, "method request_method requestmethod");
      add(kTarget, "request_uri requestpath path uri url");
      add(kHost, "host http_host requesthost authority vhost server_name");
      add(kReferer, "referer referrer http_referer http_referrer");
      add(kUserAgent, "user_agent http_user_agent");
      add(kForwardedFor, "x_forwarded_for http_x_forwarded_for");
      add(kRequest, "request");
      add(kQuery, "args query query_string");
      add(kStatus, "status downstreamstatus response_code status_code");
      add(kResponseBytes, "body_bytes_sent bytes size downstreamcontentsize bytes_sent");
      add(kRequestBytes, "bytes_read requestcontentsize bytes_received content_length request_length");
      return fields;
    }();
    return all;
  }

  bool take(std::string_view text) {
    if (text.empty() || text == "-" || (section_depth_ > 0 && in_response_)) return true;
    std::string name = lowered(name_);
    const auto known = section_depth_ > 0 ? fields_by_name().end() : fields_by_name().find(name);
    if (known != fields_by_name().end()) {
      const auto [field, rank] = known->second;
      if (rank > ranks_.at(field)) std::tie(values.at(field), ranks_.at(field)) = std::pair(text, rank);
    } else if ((section_depth_ > 0 || name.starts_with("http_")) && !text.contains('\n')) {
      if (section_depth_ == 0) std::ranges::replace(name.erase(0, 5), '_', '-');
      values[kOtherHeaders].append(name).append(":").append(text).append("\n");
    }
    return true;
  }

  std::array<int, kFields> ranks_{};
  std::string name_;
  int depth_ = 0;
  int section_depth_ = 0;
  bool in_response_ = false;
};

}  // namespace

LoggedEnding LoggedEnding::parse(std::string_view text) {
  LoggedEnding ending{parse_number<int>(take_until(text, ' '))};
  if (ending.status < 100 || ending.status > 599) ending.status.reset();
  // Apache writes a dash for no bytes.
  const std::string_view bytes = take_until(text, ' ');
  ending.response_bytes = parse_number<std::uint64_t>(bytes == "-" ? "0" : bytes);
  ending.request_bytes = parse_number<std::uint64_t>(text);
  return ending;
}

const char* LogLineParser::parse(std::string_view line, LoggedRequest& request) {
  request.texts = {};
  if (line.contains('\0')) return "it holds NUL bytes; if the log is UTF-16, convert it with iconv";
  if (line.contains('\r'))
    return "it holds a carriage return; if lines end in those alone, convert them with tr";
  if (line.starts_with('{') && line.contains(R"("verdict":"malformed")"))
    return "its request was malformed, and met no limit";
  return line.starts_with('{') ? parse_json(line, request) : parse_common(line, request);
}

const char* LogLineParser::parse_common(std::string_view line, LoggedRequest& request) {
  const std::string_view first = take_until(line, ' ');
  std::string_view after_second = line;
  const std::string_view second = take_until(after_second, ' ');
  std::optional<Address> client = second == "-" ? std::nullopt : Address::parse(second);
  if (client) request.texts[kHost] = first;
  if (!client) client = Address::parse(first);
  if (!client)
    return line.contains('[') ? kNoAddress : "it is not in the common or combined format, nor JSON";
  request.client = *client;

  take_until(line, '[');
  if (const std::string_view stamp = take_until(line, ']'); stamp != last_stamp_ || stamp.empty()) {
    const auto time = parse_any_time(stamp);
    if (!time) return kNoTime;
    last_stamp_ = stamp;
    last_time_ = *time;
  }
  request.time = last_time_;
  if (!split_request(take_quoted(line), request)) return kNoRequest;
  // Servers log a byte that is not printable as \xHH.
  if (request.texts[kTarget].contains('\\'))
    request.texts[kTarget] = owned_[kTarget] =
        absl::StrReplaceAll(std::string(request.texts[kTarget]), {{"\\x", "%"}});
  if (line.starts_with(' ')) line.remove_prefix(1);
  request.texts[kEnding] = line.substr(0, line.find(' ', std::string_view("200 ").size()));
  for (const auto text : {kReferer, kUserAgent, kForwardedFor}) request.texts[text] = take_quoted(line);
  return nullptr;
}

const char* LogLineParser::parse_json(std::string_view line, LoggedRequest& request) {
  JsonFields fields;
  // nginx leaves bytes that are not UTF-8 as they came.
  if (!nlohmann::json::sax_parse(with_high_bytes_encoded(line), &fields)) return "it is not valid JSON";
  auto& values = fields.values;
  const auto client = parse_forwarded_entry(values[JsonFields::kClient]);
  const auto time = parse_any_time(values[JsonFields::kTime]);
  if (!client) return kNoAddress;
  if (!time) return kNoTime;
  if (LoggedRequest split; split_request(values[JsonFields::kRequest], split)) {
    for (const auto text : {kMethod, kTarget}) values[text] = split.texts[text];
  }
  if (values[kMethod].empty() || values[kTarget].empty()) return kNoRequest;
  const std::string& query = values[JsonFields::kQuery];
  if (!query.empty() && !values[kTarget].contains('?'))
    values[kTarget].append(query.starts_with('?') ? "" : "?").append(query);
  for (const auto field : {JsonFields::kStatus, JsonFields::kResponseBytes})
    values[kEnding].append(values[field]) += ' ';
  values[kEnding] += values[JsonFields::kRequestBytes];
  request.client = *client;
  request.time = *time;
  for (std::size_t i = 0; i < kTexts; ++i) request.texts[i] = owned_[i] = std::move(values[i]);
  return nullptr;
}

}  // namespace rlbpf
