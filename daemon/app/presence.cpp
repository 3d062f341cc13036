#include "app/presence.hpp"

#include <absl/strings/escaping.h>

#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr std::string_view kRefusalContext = "refusal";
constexpr std::size_t kLongestRefusal = 400;

}  // namespace

std::string Presence::encode(const std::optional<FleetKey>& key) const {
  const std::string sealed =
      key && !refusal.empty() ? key->seal(refusal.substr(0, kLongestRefusal), kRefusalContext).value_or("?")
                              : "";
  return fmt::format("{}\t{}\t{}\t{}\t{}\t{}\t{}\t{}", name, version, pid, phase, policy_digest, key_id,
                     serial, absl::Base64Escape(sealed));
}

Presence Presence::decode(std::string_view text, const std::optional<FleetKey>& key) {
  const auto next = [&] { return printable(take_until(text, '\t')); };
  Presence presence{.name = next(),
                    .version = next(),
                    .pid = parse_number<std::uint32_t>(next()).value_or(0),
                    .phase = next(),
                    .policy_digest = next(),
                    .key_id = next(),
                    .serial = parse_number<std::uint64_t>(next()).value_or(0)};
  if (const std::string encoded(take_until(text, '\t')); !encoded.empty()) {
    std::string sealed;
    const auto reason =
        key && absl::Base64Unescape(encoded, &sealed) ? key->open(sealed, kRefusalContext) : std::nullopt;
    presence.refusal =
        printable(reason.value_or("its reason cannot be read without its key"), kLongestRefusal);
  }
  return presence;
}

}  // namespace rlbpf
