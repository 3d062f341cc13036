#include "proxy/grpc.hpp"

#include <algorithm>
#include <array>

#include "base/text.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

// As numbered in gRPC's list of status codes.
std::string_view grpc_code_for(int status, Verdict verdict) {
  if (verdict == Verdict::limited || status == 429) return "8";     // RESOURCE_EXHAUSTED
  if (verdict == Verdict::bad_token || status == 401) return "16";  // UNAUTHENTICATED
  switch (status) {
    case 400:
    case 431: return "3";   // INVALID_ARGUMENT
    case 403: return "7";   // PERMISSION_DENIED
    case 413: return "8";   // RESOURCE_EXHAUSTED
    case 404: return "12";  // UNIMPLEMENTED
    case 408: return "4";   // DEADLINE_EXCEEDED
    case 502:
    case 503:
    case 504: return "14";  // UNAVAILABLE
    default: return "2";    // UNKNOWN
  }
}

}  // namespace

bool is_grpc_call(const RequestHead& head) {
  return head.protocol == "HTTP/2.0" && std::ranges::any_of(head.headers, [](const Header& header) {
           return header.name == "content-type" && (media_type(header.value) == "application/grpc" ||
                                                    header.value.starts_with("application/grpc+"));
         });
}

std::optional<Nanos> grpc_timeout_of(const RequestHead& head) {
  constexpr std::string_view kLetters = "HMSmun";
  constexpr std::array<Nanos, 6> kUnits{kHour, kMinute, kSecond, kMillisecond, kMicrosecond, 1};
  for (const auto& [name, value] : head.headers) {
    if (name != "grpc-timeout" || value.empty()) continue;
    const std::size_t letter = kLetters.find(value.back());
    const auto count = parse_number<std::uint32_t>(value.substr(0, value.size() - 1));
    if (count && letter < kUnits.size())
      return std::min<Nanos>(*count, kDay / kUnits[letter]) * kUnits[letter];
  }
  return std::nullopt;
}

std::optional<std::string_view> only_grpc_message(std::string_view body) {
  if (body.size() < kGrpcPrefixBytes || body.front() != '\0') return std::nullopt;
  std::size_t size = 0;
  for (const char byte : body.substr(1, 4)) size = size << 8 | static_cast<unsigned char>(byte);
  body.remove_prefix(kGrpcPrefixBytes);
  return body.size() == size ? std::optional(body) : std::nullopt;
}

void fill_grpc_prefix(std::string& framed) {
  std::size_t size = framed.size() - kGrpcPrefixBytes;
  for (std::size_t place = 4; place > 0; --place, size >>= 8) framed[place] = static_cast<char>(size);
}

void GrpcStatus::write(const Answer& answer, Verdict verdict, Nanos retry_after,
                       std::vector<Header>& headers) {
  message_ = verdict == Verdict::limited ? "rate limit exceeded"
             : answer.error.empty()      ? reason_phrase(answer.status)
                                         : answer.error;
  headers.insert(headers.end(), {{"content-type", "application/grpc"},
                                 {"grpc-status", grpc_code_for(answer.status, verdict)},
                                 {"grpc-message", message_}});
  if (verdict != Verdict::limited && verdict != Verdict::banned) return;
  // A client with a retry policy waits this long by itself.
  wait_ = std::to_string(std::clamp<Nanos>(divide_up(retry_after, kMillisecond), 1, INT32_MAX));
  headers.push_back({"grpc-retry-pushback-ms", wait_});
}

}  // namespace rlbpf
