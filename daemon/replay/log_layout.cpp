#include "replay/log_layout.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf {

// What one program calls each field. Names are in small letters with _ for -, the most telling first.
struct LogLayout::Dialect {
  std::string_view format;
  // A JSON line is of this format if it has a name from each list.
  std::vector<std::string_view> marks;
  std::vector<std::pair<LogField, std::string_view>> names;
  // What stands before the name of a request's header.
  std::string_view header_prefixes;
  LogEscapes escapes = LogEscapes::kBackslash;
};

namespace {

// The place of `word` among words that spaces separate.
std::optional<std::size_t> rank_among(std::string_view words, std::string_view word) {
  for (std::size_t rank = 0; !words.empty(); ++rank) {
    if (take_until(words, ' ') == word) return rank;
  }
  return std::nullopt;
}

std::vector<std::string> lookup_keys(const std::vector<std::string>& names) {
  std::vector<std::string> keys;
  keys.reserve(names.size());
  for (const std::string& name : names)
    std::ranges::replace(keys.emplace_back(lowered(trim(name))), '-', '_');
  return keys;
}

// In JSON of no known program, a nested name counts only within objects that describe the request or its
// client. So "upstream.ip" and "server.host" are never read. This takes those objects off each key.
void flatten_request_objects(std::vector<std::string>& keys) {
  constexpr std::string_view kRequestObjects =
      "request req http httprequest http_request url nginx apache access log fields @fields data message "
      "json jsonpayload attributes";
  // Of these only the address is wanted: their "host" is the client's own name.
  constexpr std::string_view kClientObjects = "client remote source connection network";
  constexpr std::string_view kOtherParties = "upstream backend origin proxy server service destination";
  // The objects around the method describe the request too, whatever they are called.
  std::vector<std::string> around_method;
  for (const std::string& key : keys) {
    std::vector<std::string_view> path = split_any(key, ".");
    if (path.empty() || !rank_among("method request_method request", path.back())) continue;
    path.pop_back();
    if (std::ranges::any_of(path, [&](auto part) { return rank_among(kOtherParties, part).has_value(); }))
      continue;
    around_method.assign(path.begin(), path.end());
    break;
  }
  for (std::string& key : keys) {
    std::string_view rest = key;
    for (std::string_view inner = rest; inner.contains('.'); rest = inner) {
      const std::string_view object = take_until(inner, '.');
      if (rank_among(kClientObjects, object) && (inner.ends_with("ip") || inner.contains("addr"))) continue;
      if (!rank_among(kRequestObjects, object) && std::ranges::count(around_method, object) == 0) break;
    }
    key.erase(0, key.size() - rest.size());
  }
}

std::string header_named_by(std::string_view prefixes, const std::string& key, const std::string& name) {
  for (const std::string_view prefix : split_any(prefixes, " ")) {
    if (!key.starts_with(prefix)) continue;
    const std::string_view written = trim(name);
    std::string header = lowered(written.substr(written.size() - (key.size() - prefix.size())));
    if (header.ends_with(')')) header.pop_back();
    if (prefix.ends_with("http_")) std::ranges::replace(header, '_', '-');
    if (is_token(header)) return header;
  }
  return "";
}

LogField field_of_header(std::string_view header) {
  return header == "referer"           ? LogField::kReferer
         : header == "user-agent"      ? LogField::kUserAgent
         : header == "x-forwarded-for" ? LogField::kForwardedFor
                                       : LogField::kHeader;
}

}  // namespace

const std::vector<LogLayout::Dialect>& LogLayout::dialects() {
  using enum LogField;
  const auto w3c_names = [](std::string_view host) {
    return std::vector<std::pair<LogField, std::string_view>>{{kTime, "time"},
                                                              {kDate, "date"},
                                                              {kClient, "c_ip"},
                                                              {kMethod, "cs_method"},
                                                              {kTarget, "cs_uri_stem cs_uri"},
                                                              {kQuery, "cs_uri_query"},
                                                              {kHost, host},
                                                              {kForwardedFor, "x_forwarded_for"},
                                                              {kStatus, "sc_status"},
                                                              {kResponseBytes, "sc_bytes bytes"},
                                                              {kRequestBytes, "cs_bytes"}};
  };
  static const std::vector<Dialect> all{
      {"rlbpf",
       {"verdict", "client", "seconds"},
       {{kTime, "time"},
        {kClient, "client"},
        {kMethod, "method"},
        {kTarget, "path"},
        {kHost, "host"},
        {kUserAgent, "user_agent"},
        {kStatus, "status"},
        {kResponseBytes, "bytes"}},
       "",
       LogEscapes::kLatin1},
      {"caddy",
       {"ts", "request.remote_ip request.client_ip request.remote_addr", "request.uri"},
       {{kTime, "ts"},
        {kClient, "request.client_ip request.remote_ip request.remote_addr"},
        {kMethod, "request.method"},
        {kTarget, "request.uri"},
        {kHost, "request.host"},
        {kStatus, "status"},
        {kResponseBytes, "size"},
        {kRequestBytes, "bytes_read"}},
       "request.headers."},
      {"kong",
       {"started_at", "client_ip", "request.uri"},
       {{kTime, "started_at"},
        {kClient, "client_ip"},
        {kMethod, "request.method"},
        {kTarget, "request.uri"},
        {kHost, "request.headers.host request.url"},
        {kStatus, "response.status"},
        {kResponseBytes, "response.size"},
        {kRequestBytes, "request.size"}},
       "request.headers."},
      {"traefik-json",
       {"clienthost clientaddr", "requestmethod", "requestpath"},
       {{kTime, "startutc startlocal time"},
        {kClient, "clienthost clientaddr"},
        {kMethod, "requestmethod"},
        {kTarget, "requestpath"},
        {kHost, "requesthost requestaddr"},
        {kStatus, "downstreamstatus"},
        {kResponseBytes, "downstreamcontentsize"},
        {kRequestBytes, "requestcontentsize"}},
       "request_"},
      {"cloudflare",
       {"clientrequestmethod clientrequesturi edgestarttimestamp"},
       {{kTime, "edgestarttimestamp edgeendtimestamp"},
        {kClient, "clientip"},
        {kMethod, "clientrequestmethod"},
        {kTarget, "clientrequesturi clientrequestpath"},
        {kHost, "clientrequesthost"},
        {kReferer, "clientrequestreferer"},
        {kUserAgent, "clientrequestuseragent"},
        {kStatus, "edgeresponsestatus"},
        {kResponseBytes, "edgeresponsebodybytes edgeresponsebytes"},
        {kRequestBytes, "clientrequestbytes"}},
       "requestheaders."},
      {"ecs",
       {"@timestamp", "http.request.method", "url.original url.path url.full",
        "client.ip source.ip client.address source.address ecs.version destination.ip server.ip"},
       {{kTime, "@timestamp"},
        {kClient, "client.ip source.ip client.address source.address"},
        {kMethod, "http.request.method"},
        {kTarget, "url.original url.path url.full"},
        {kQuery, "url.query"},
        {kHost, "url.domain http.request.headers.host url.full"},
        {kReferer, "http.request.referrer"},
        {kUserAgent, "user_agent.original"},
        {kStatus, "http.response.status_code"},
        {kResponseBytes, "http.response.body.bytes http.response.bytes"},
        {kRequestBytes, "http.request.body.bytes http.request.bytes"}},
       "http.request.headers."},
      {"envoy-json",
       {"start_time", "downstream_remote_address x_envoy_origin_path :authority", "method",
        "x_envoy_origin_path path"},
       {{kTime, "start_time"},
        {kClient,
         "client_ip downstream_remote_address downstream_remote_address_without_port remote_addr "
         "downstream_direct_remote_address"},
        {kMethod, "method"},
        {kTarget, "x_envoy_origin_path path"},
        {kHost, ":authority authority host"},
        {kReferer, "referer"},
        {kUserAgent, "user_agent"},
        {kForwardedFor, "x_forwarded_for"},
        {kStatus, "response_code status status_code"},
        {kResponseBytes, "bytes_sent"},
        {kRequestBytes, "bytes_received"}},
       "headers. http_"},
      // Its cs(Host) is the distribution's own name, and not the one that the client asked for.
      {"cloudfront",
       {"c_ip", "x_edge_location x_host_header"},
       w3c_names("x_host_header"),
       "cs(",
       LogEscapes::kPercent},
      {"w3c", {"c_ip", "cs_method"}, w3c_names("cs_host cs(host)"), "cs(", LogEscapes::kPlus},
      {"json",
       {},
       {{kTime, "msec startutc start_time time ts timestamp @timestamp time_iso8601 time_local"},
        {kClient,
         "client client_ip remote_addr remote_ip clienthost clientip remote_address remoteaddress "
         "remoteip downstream_remote_address ip"},
        {kRequest, "request"},
        {kMethod, "method request_method requestmethod http_method"},
        {kTarget, "request_uri requestpath path uri url requesturl"},
        {kQuery, "args query query_string request_query"},
        {kHost, "http_host requesthost request_host authority vhost headers.host host server_name"},
        {kReferer, "referer referrer http_referrer"},
        {kUserAgent, "user_agent useragent"},
        {kForwardedFor, "x_forwarded_for x_forward_for forwarded_for xff"},
        {kStatus,
         "response.status response.status_code res.statuscode status downstreamstatus response_code "
         "status_code response_status"},
        {kResponseBytes,
         "body_bytes_sent response.bytes response.size bytes size downstreamcontentsize "
         "bytes_sent responsesize"},
        {kRequestBytes,
         "bytes_read requestcontentsize bytes_received content_length request_length requestsize"}},
       "headers. http_"},
      {"log_format",
       {},
       {{kTime, "$msec $time_iso8601 $time_local"},
        {kClient, "$proxy_protocol_addr $remote_addr $realip_remote_addr"},
        {kRequest, "$request"},
        {kMethod, "$request_method"},
        {kTarget, "$request_uri $uri $document_uri"},
        {kQuery, "$args $query_string"},
        {kHost, "$host $http_host $server_name"},
        {kStatus, "$status"},
        {kResponseBytes, "$body_bytes_sent $bytes_sent"},
        {kRequestBytes, "$content_length $request_length"}},
       "$http_"},
  };
  return all;
}

const LogLayout::Dialect& LogLayout::dialect_named(std::string_view format) {
  return *std::ranges::find(dialects(), format, &Dialect::format);
}

LogLayout LogLayout::for_json(const std::vector<std::string>& names, std::string_view format) {
  std::vector<std::string> keys = lookup_keys(names);
  const auto is_present = [&](std::string_view any_of) {
    return std::ranges::any_of(keys,
                               [&](const std::string& key) { return rank_among(any_of, key).has_value(); });
  };
  const auto fits = [&](const Dialect& each) { return std::ranges::all_of(each.marks, is_present); };
  const Dialect& dialect = format.empty() ? *std::ranges::find_if(dialects(), fits) : dialect_named(format);
  if (dialect.format == "json") flatten_request_objects(keys);
  return {dialect, names, keys};
}

LogLayout LogLayout::for_w3c(const std::vector<std::string>& names) {
  const std::vector<std::string> keys = lookup_keys(names);
  return {dialect_named(std::ranges::count(keys, "x_edge_location") > 0 ? "cloudfront" : "w3c"), names, keys};
}

LogLayout LogLayout::for_nginx(const std::vector<std::string>& names) {
  return {dialect_named("log_format"), names, lookup_keys(names)};
}

LogLayout::LogLayout(const Dialect& dialect, const std::vector<std::string>& names,
                     const std::vector<std::string>& keys)
    : format_(dialect.format), escapes_(dialect.escapes) {
  constexpr std::size_t kHeaderRank = 100;
  for (std::size_t i = 0; i < keys.size(); ++i) {
    for (const auto& [field, candidates] : dialect.names) {
      if (const auto rank = rank_among(candidates, keys[i]))
        bindings_.push_back({i, field, *rank, names[i], ""});
    }
    if (const std::string header = header_named_by(dialect.header_prefixes, keys[i], names[i]);
        !header.empty())
      bindings_.push_back({i, field_of_header(header), kHeaderRank, names[i], header});
  }
  std::ranges::stable_sort(bindings_, {}, [](const Binding& each) {
    return std::pair(each.rank, each.header.empty() ? std::ranges::count(each.source, '.') : 0);
  });
  logs_peer_ = has(LogField::kClient);
}

bool LogLayout::has(LogField field) const {
  return std::ranges::find(bindings_, field, &Binding::field) != bindings_.end();
}

void LogLayout::apply(std::span<const std::string_view> values, LogFields& fields) const {
  fields.format = format_;
  fields.logs_peer = logs_peer_;
  for (const Binding& binding : bindings_) {
    std::string_view value = trim(values[binding.position]);
    // Caddy, Traefik and Kong hide secrets so. As a key, the word would put all clients together.
    if (LogFields::is_absent(value) || value == "REDACTED") continue;
    LogField field = binding.field;
    if (field != LogField::kHeader && !fields[field].empty()) {
      if (binding.header.empty() || fields.entry(field).source != binding.source) continue;
      field = LogField::kHeader;  // it was sent twice
    }
    // In a URL or a time, + stands for itself.
    if (escapes_ != LogEscapes::kPlus || field == LogField::kForwardedFor || field == LogField::kUserAgent ||
        binding.header == "cookie" || binding.header == "content-type")
      value = unescape_logged(value, escapes_, fields.room_for(field));
    if (field != LogField::kHeader) {
      fields.set(field, value, binding.source);
    } else if (!value.contains('\n')) {
      fields.other_headers.append(binding.header).append(":").append(value).append("\n");
    }
  }
}

}  // namespace rlbpf
