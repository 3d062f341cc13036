#include "cli/pcapng.hpp"

#include <algorithm>
#include <string_view>

#include "base/version.hpp"
#include "rlbpf/capture_layout.h"

namespace rlbpf {
namespace {

enum class PcapngBlock : std::uint32_t { section = 0x0a0d0d0a, interface = 1, enhanced_packet = 6 };
enum class PcapngOption : std::uint16_t {
  end = 0,
  comment = 1,
  interface_name = 2,
  application = 4,
  time_resolution = 9
};

template <typename... Numbers>
std::string native_bytes(Numbers... numbers) {
  return (std::string(reinterpret_cast<const char*>(&numbers), sizeof numbers) + ...);
}

std::string padded_to_words(std::string_view bytes) {
  return std::string(bytes).append(-bytes.size() % 4, '\0');
}

std::string pcapng_option(PcapngOption code, std::string_view value) {
  return native_bytes(code, static_cast<std::uint16_t>(value.size())) + padded_to_words(value);
}

// `body` ends with the block's options.
std::string pcapng_block(PcapngBlock type, std::string body) {
  body += pcapng_option(PcapngOption::end, "");
  const auto length = static_cast<std::uint32_t>(body.size() + 3 * sizeof(std::uint32_t));
  return native_bytes(type, length) + body + native_bytes(length);
}

}  // namespace

std::string PcapngEncoder::header() {
  constexpr std::uint32_t kByteOrderMark = 0x1a2b3c4d;
  constexpr std::uint16_t kMajorVersion = 1;
  constexpr std::uint16_t kMinorVersion = 0;
  constexpr std::int64_t kUnknownLength = -1;
  return pcapng_block(PcapngBlock::section,
                      native_bytes(kByteOrderMark, kMajorVersion, kMinorVersion, kUnknownLength) +
                          pcapng_option(PcapngOption::application, "rlbpf " + std::string(version())));
}

std::string PcapngEncoder::encode(const v1::CapturedPacket& packet) {
  constexpr std::uint16_t kReserved = 0;
  constexpr std::uint8_t kDigitsOfNanoseconds = 9;
  const std::pair interface(packet.interface(), packet.link_type());
  const auto id = static_cast<std::uint32_t>(std::ranges::find(interfaces_, interface) - interfaces_.begin());
  std::string blocks;
  if (id == interfaces_.size()) {
    interfaces_.push_back(interface);
    blocks =
        pcapng_block(PcapngBlock::interface,
                     native_bytes(static_cast<std::uint16_t>(packet.link_type()), kReserved,
                                  std::uint32_t{RLBPF_CAPTURE_BYTES}) +
                         pcapng_option(PcapngOption::interface_name, packet.interface()) +
                         pcapng_option(PcapngOption::time_resolution, native_bytes(kDigitsOfNanoseconds)));
  }
  const std::uint64_t time = packet.unix_nanoseconds();
  return blocks +
         pcapng_block(
             PcapngBlock::enhanced_packet,
             native_bytes(id, static_cast<std::uint32_t>(time >> 32), static_cast<std::uint32_t>(time),
                          static_cast<std::uint32_t>(packet.data().size()), packet.length()) +
                 padded_to_words(packet.data()) +
                 pcapng_option(PcapngOption::comment, "dropped by " + packet.rule()));
}

}  // namespace rlbpf
