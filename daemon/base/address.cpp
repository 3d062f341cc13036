#include "base/address.hpp"

#include <arpa/inet.h>
#include <endian.h>
#include <netinet/in.h>

#include <cstring>

#include "base/text.hpp"

namespace rlbpf {
namespace {

// The first `length` of 128 bits.
Address leading_bits(int length) {
  const auto word = [](int bits) { return bits <= 0 ? 0 : bits >= 64 ? ~0ULL : ~0ULL << (64 - bits); };
  return {word(length), word(length - 64)};
}

}  // namespace

Address Address::from_bytes(const void* bytes, std::size_t size) {
  if (size == 4) {
    std::uint32_t value = 0;
    std::memcpy(&value, bytes, sizeof value);
    return from_v4(be32toh(value));
  }
  std::array<std::uint64_t, 2> words{};
  std::memcpy(words.data(), bytes, sizeof words);
  return {be64toh(words[0]), be64toh(words[1])};
}

std::optional<Address> Address::parse(std::string_view text) {
  std::array<char, INET6_ADDRSTRLEN> terminated{};
  if (text.size() >= terminated.size() || text.contains('\0')) return std::nullopt;
  text.copy(terminated.data(), text.size());
  const bool v6 = text.contains(':');
  in6_addr bytes{};
  if (inet_pton(v6 ? AF_INET6 : AF_INET, terminated.data(), &bytes) != 1) return std::nullopt;
  return from_bytes(&bytes, v6 ? 16 : 4);
}

std::array<std::uint8_t, 16> Address::bytes() const {
  const std::array<std::uint64_t, 2> words{htobe64(high), htobe64(low)};
  std::array<std::uint8_t, 16> out{};
  std::memcpy(out.data(), words.data(), out.size());
  return out;
}

Address Address::masked(int length) const {
  const Address mask = leading_bits(length + 128 - width());
  return {high & mask.high, low & mask.low};
}

void Address::append_to(std::string& out) const {
  std::array<char, INET6_ADDRSTRLEN> text{};
  if (!is_v4()) {
    out += inet_ntop(AF_INET6, bytes().data(), text.data(), text.size());
    return;
  }
  // inet_ntop would go through sprintf, and this runs for every proxied request.
  char* end = text.data();
  for (int shift = 24; shift >= 0; shift -= 8) {
    end = std::to_chars(end, end + 3, (v4() >> shift) & 0xff).ptr;
    *end++ = '.';
  }
  out.append(text.data(), end - 1);
}

std::string Address::to_string() const {
  std::string text;
  append_to(text);
  return text;
}

Result<Prefix> Prefix::parse(std::string_view text) {
  std::string_view length_text = text;
  const std::string_view address_text = take_until(length_text, '/');
  const auto address = Address::parse(address_text);
  if (!address) {
    return fail("'{}' is not an address or CIDR such as 192.0.2.7, 192.0.2.0/24 or 2001:db8::/32",
                printable(text));
  }
  if (!text.contains('/')) return single(*address);
  const int written_width = address_text.contains(':') ? 128 : 32;
  const int shortest = written_width - address->width();
  const auto length = parse_number<int>(length_text);
  if (!length || *length < shortest || *length > written_width) {
    return fail("'{}' needs a prefix length from {} to {}", printable(text), shortest, written_width);
  }
  return of(*address, *length - shortest);
}

Address Prefix::last() const {
  const Address mask = leading_bits(length + 128 - first.width());
  return {first.high | ~mask.high, first.low | ~mask.low};
}

std::string Prefix::to_string() const {
  return length == first.width() ? first.to_string() : fmt::format("{}/{}", first.to_string(), length);
}

Result<Endpoint> Endpoint::parse(std::string_view text) {
  const auto parts = split_host_port(text);
  const auto port = parts ? parse_number<std::uint16_t>(parts->port) : std::nullopt;
  if (port) {
    if (parts->host.empty()) return Endpoint{Address{}, *port};
    if (const auto address = Address::parse(parts->host == "localhost" ? "127.0.0.1" : parts->host)) {
      return Endpoint{*address, *port};
    }
  }
  return fail("'{}' is not ADDR:PORT, such as 0.0.0.0:80, [::1]:8080 or :80", printable(text));
}

Endpoint Endpoint::from_sockaddr(const sockaddr* address) {
  if (address->sa_family == AF_INET) {
    const auto* v4 = reinterpret_cast<const sockaddr_in*>(address);
    return {Address::from_bytes(&v4->sin_addr, 4), ntohs(v4->sin_port)};
  }
  const auto* v6 = reinterpret_cast<const sockaddr_in6*>(address);
  return {Address::from_bytes(&v6->sin6_addr, 16), ntohs(v6->sin6_port)};
}

socklen_t Endpoint::to_sockaddr(sockaddr_storage& out) const {
  out = {};
  if (address.is_v4()) {
    auto& v4 = reinterpret_cast<sockaddr_in&>(out);
    v4.sin_family = AF_INET;
    v4.sin_port = htons(port);
    v4.sin_addr.s_addr = htonl(address.v4());
    return sizeof v4;
  }
  auto& v6 = reinterpret_cast<sockaddr_in6&>(out);
  v6.sin6_family = AF_INET6;
  v6.sin6_port = htons(port);
  std::memcpy(&v6.sin6_addr, address.bytes().data(), sizeof v6.sin6_addr);
  return sizeof v6;
}

std::string Endpoint::to_string() const {
  return address.is_v4() ? fmt::format("{}:{}", address.to_string(), port)
                         : fmt::format("[{}]:{}", address.to_string(), port);
}

std::optional<HostPort> split_host_port(std::string_view text) {
  if (text.starts_with('[')) {
    const std::size_t close = text.find(']');
    if (close == std::string_view::npos) return std::nullopt;
    const std::string_view rest = text.substr(close + 1);
    if (!rest.empty() && rest.front() != ':') return std::nullopt;
    return HostPort{text.substr(1, close - 1), rest.substr(rest.empty() ? 0 : 1)};
  }
  const std::size_t colon = text.find(':');
  if (colon == std::string_view::npos || colon != text.rfind(':')) return HostPort{text, {}};
  return HostPort{text.substr(0, colon), text.substr(colon + 1)};
}

}  // namespace rlbpf
