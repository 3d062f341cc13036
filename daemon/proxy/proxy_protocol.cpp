#include "proxy/proxy_protocol.hpp"

#include "base/text.hpp"

namespace rlbpf {
namespace {

using HeaderState = ProxyHeader::State;

constexpr std::string_view kTextStart = "PROXY ";
constexpr std::string_view kBinaryStart("\r\n\r\n\0\r\nQUIT\n", 12);

// "PROXY TCP4 192.0.2.1 192.0.2.2 40000 443\r\n"
ProxyHeader parse_text(std::string_view bytes) {
  constexpr std::size_t kLongestLine = 107;
  const std::size_t end = bytes.substr(0, kLongestLine).find("\r\n");
  if (end == std::string_view::npos)
    return {bytes.size() < kLongestLine ? HeaderState::incomplete : HeaderState::malformed};
  std::string_view rest = bytes.substr(kTextStart.size(), end - kTextStart.size());
  const std::string_view family = take_until(rest, ' ');
  if (family == "UNKNOWN") return {HeaderState::read, end + 2};
  const auto take_address = [&] {
    const std::string_view text = take_until(rest, ' ');
    return family == (text.contains(':') ? "TCP6" : "TCP4") ? Address::parse(text) : std::nullopt;
  };
  const std::optional<Address> client = take_address();
  const bool is_whole = client && take_address() && parse_number<std::uint16_t>(take_until(rest, ' ')) &&
                        parse_number<std::uint16_t>(rest);
  return is_whole ? ProxyHeader{HeaderState::read, end + 2, client} : ProxyHeader{HeaderState::malformed};
}

ProxyHeader parse_binary(std::string_view bytes) {
  constexpr std::size_t kFixedBytes = 16;
  enum { kLocal = 0x20, kProxy = 0x21, kIpv4 = 1, kIpv6 = 2, kUnix = 3 };
  if (bytes.size() < kFixedBytes) return {HeaderState::incomplete};
  const auto byte = [&](std::size_t at) -> std::size_t { return static_cast<unsigned char>(bytes[at]); };
  const std::size_t command = byte(12);
  const std::size_t family = byte(13) >> 4;
  const std::size_t size = kFixedBytes + (byte(14) << 8 | byte(15));
  if ((command != kLocal && command != kProxy) || family > kUnix || size > ProxyHeader::kMostBytes)
    return {HeaderState::malformed};
  if (bytes.size() < size) return {HeaderState::incomplete};
  if (command == kLocal || (family != kIpv4 && family != kIpv6)) return {HeaderState::read, size};
  const std::size_t address_bytes = family == kIpv4 ? 4 : 16;
  if (size < kFixedBytes + 2 * (address_bytes + 2)) return {HeaderState::malformed};
  return {HeaderState::read, size, Address::from_bytes(bytes.data() + kFixedBytes, address_bytes)};
}

}  // namespace

ProxyHeader ProxyHeader::parse(std::string_view bytes) {
  if (bytes.starts_with(kTextStart)) return parse_text(bytes);
  if (bytes.starts_with(kBinaryStart)) return parse_binary(bytes);
  return {kTextStart.starts_with(bytes) || kBinaryStart.starts_with(bytes) ? HeaderState::incomplete
                                                                           : HeaderState::absent};
}

}  // namespace rlbpf
