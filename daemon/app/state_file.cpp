#include "app/state_file.hpp"

#include <limits>

#include "base/crypto.hpp"
#include "base/files.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr std::string_view kMagic = "rlbpf-state";
constexpr int kVersion = 1;

}  // namespace

Result<> write_state_file(const std::string& path, const google::protobuf::MessageLite& message) {
  const std::string body = message.SerializeAsString();
  return replace_file(path, fmt::format("{} {} {}\n", kMagic, kVersion, sha256_hex(body)) + body);
}

Result<> read_state_file(const std::string& path, google::protobuf::MessageLite& message) {
  const auto content = read_file(path, std::numeric_limits<int>::max());
  RLBPF_CHECK(content);
  std::string_view body = *content;
  std::string_view line = take_until(body, '\n');
  const auto version =
      take_until(line, ' ') == kMagic ? parse_number<int>(take_until(line, ' ')) : std::nullopt;
  if (version > kVersion) return fail("{} was written by a newer rlbpf, in format {}", path, *version);
  if (version != kVersion || line != sha256_hex(body) ||
      !message.ParseFromArray(body.data(), static_cast<int>(body.size()))) {
    return fail("{} is damaged", path);
  }
  return {};
}

}  // namespace rlbpf
