#include <algorithm>

#include "base/text.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

std::optional<std::string> read_header_value(const Value& value) {
  return value.parsed([](std::string_view text) -> Result<std::string> {
    if (std::ranges::any_of(trim(text),
                            [](unsigned char c) { return (c < 0x20 && c != '\t') || c == 0x7f; })) {
      return fail("a header's value cannot hold line breaks or control characters");
    }
    return std::string(trim(text));
  });
}

// A word in braces is a placeholder. Other braces, such as JSON's, are text.
Result<std::string> check_placeholders(std::string_view body, const std::vector<std::string_view>& names) {
  for (std::string_view rest = body; rest.contains('{');) {
    take_until(rest, '{');
    const std::string_view word = rest.substr(0, rest.find_first_not_of("abcdefghijklmnopqrstuvwxyz_"));
    if (!word.empty() && rest.substr(word.size()).starts_with('}') && std::ranges::count(names, word) == 0) {
      return fail("unknown placeholder {{{}}}; {}", printable(word), suggest(word, names));
    }
  }
  return std::string(body);
}

bool is_set_by_proxy(const std::string& name) {
  constexpr std::array<std::string_view, 8> kNames{"content-length", "content-type", "transfer-encoding",
                                                   "connection",     "keep-alive",   "upgrade",
                                                   "retry-after",    "date"};
  return std::ranges::count(kNames, lowered(name)) > 0;
}

}  // namespace

std::shared_ptr<const ResponseStyle> read_response(const Value& response,
                                                   const std::shared_ptr<const ResponseStyle>& inherited) {
  if (!response) return inherited;
  response.allow_fields({"headers", "reset", "status", "content_type", "body", "extra_headers"});
  auto style = std::make_shared<ResponseStyle>(*inherited);
  if (response["headers"]) style->x_ratelimit = style->ietf_draft = false;
  for (const Value& item : response["headers"].items()) {
    const auto is_draft = item.choice<bool>({"x-ratelimit", "ietf-draft-10"});
    if (is_draft) (*is_draft ? style->ietf_draft : style->x_ratelimit) = true;
  }
  style->reset_as_unix_time =
      response["reset"].choice<bool>({"seconds", "unix"}).value_or(style->reset_as_unix_time);
  style->status = static_cast<int>(response["status"].count(400, 599).value_or(style->status));
  style->content_type = read_header_value(response["content_type"]).value_or(style->content_type);
  style->body = response["body"]
                    .parsed([](std::string_view text) {
                      return check_placeholders(text, {"limit", "count", "window", "retry_after", "name"});
                    })
                    .value_or(style->body);
  if (response["extra_headers"]) style->extra_headers.clear();
  for (const auto& [key, value] : response["extra_headers"].entries()) {
    std::string name = read_header_name(key);
    if (is_set_by_proxy(name)) key.error("rlbpf sets this header itself");
    style->extra_headers.emplace_back(std::move(name), read_header_value(value.required()).value_or(""));
  }
  return style;
}

std::shared_ptr<const Reply> read_reply(const Value& respond) {
  respond.allow_fields({"status", "headers", "body"});
  auto reply = std::make_shared<Reply>();
  reply->status = static_cast<int>(respond["status"].required().count(200, 599).value_or(200));
  reply->body = respond["body"].text().value_or("");
  if (!reply->body.empty() && (reply->status == 204 || reply->status == 304))
    respond["body"].error(fmt::format("a {} has no body", reply->status));
  bool has_location = false;
  for (const auto& [key, value] : respond["headers"].entries()) {
    std::string name = read_header_name(key);
    const std::string plain = lowered(name);
    if (is_set_by_proxy(name) && plain != "content-type" && plain != "retry-after")
      key.error("rlbpf sets this header itself");
    has_location |= plain == "location";
    std::string text = read_header_value(value.required()).value_or("");
    if (const auto known = check_placeholders(text, {"scheme", "host", "uri", "path", "query"}); !known)
      value.error(known.error());
    if (text.contains("$host") || text.contains("$request_uri"))
      value.warning("$ stands for itself here; write {host} and {uri}");
    reply->headers.emplace_back(std::move(name), std::move(text));
  }
  if (reply->status / 100 == 3 && reply->status != 304 && !has_location)
    respond.warning("a redirect needs a Location in headers");
  return reply;
}

}  // namespace rlbpf
