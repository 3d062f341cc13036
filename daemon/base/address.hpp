#pragma once

#include <sys/socket.h>

#include <array>
#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "base/result.hpp"

namespace rlbpf {

// An IP address. IPv4 is held in its IPv4-mapped form, so both spellings are one value.
struct Address {
  std::uint64_t high = 0;
  std::uint64_t low = 0;

  static constexpr Address from_v4(std::uint32_t value) { return {0, 0xffff00000000ULL | value}; }
  // From 4 or 16 bytes in network order.
  static Address from_bytes(const void* bytes, std::size_t size);
  static std::optional<Address> parse(std::string_view text);

  bool is_v4() const { return high == 0 && low >> 32 == 0xffff; }
  std::uint32_t v4() const { return static_cast<std::uint32_t>(low); }
  int width() const { return is_v4() ? 32 : 128; }
  bool is_loopback() const { return is_v4() ? v4() >> 24 == 127 : high == 0 && low == 1; }
  // In 64:ff9b::/96, under which a translator shows IPv4 clients to an IPv6 network (RFC 6052).
  bool is_nat64() const { return high == 0x0064ff9b00000000ULL && low >> 32 == 0; }
  Address without_nat64() const { return is_nat64() ? from_v4(v4()) : *this; }
  std::array<std::uint8_t, 16> bytes() const;
  // Keeps the first `length` bits, counted within the address's own family.
  Address masked(int length) const;
  // Neighbours among all 128-bit values, so they may lie outside the address's family.
  Address next() const { return {high + (low == ~0ULL), low + 1}; }
  Address previous() const { return {high - (low == 0), low - 1}; }
  void append_to(std::string& out) const;
  std::string to_string() const;

  auto operator<=>(const Address&) const = default;
  template <typename Hash>
  friend Hash AbslHashValue(Hash hash, const Address& address) {
    return Hash::combine(std::move(hash), address.high, address.low);
  }
};

struct Prefix {
  Address first;
  int length = 0;

  static Prefix of(Address address, int length) { return {address.masked(length), length}; }
  static Prefix single(Address address) { return {address, address.width()}; }
  // An address or a CIDR. Bits past the length are cleared.
  static Result<Prefix> parse(std::string_view text);

  bool is_v4() const { return first.is_v4(); }
  Address last() const;
  bool contains(Address address) const {
    return address.is_v4() == is_v4() && address.masked(length) == first;
  }
  bool covers(const Prefix& other) const { return length <= other.length && contains(other.first); }
  bool overlaps(const Prefix& other) const { return contains(other.first) || other.contains(first); }
  // A single address has no "/32" or "/128".
  std::string to_string() const;

  auto operator<=>(const Prefix&) const = default;
  template <typename Hash>
  friend Hash AbslHashValue(Hash hash, const Prefix& prefix) {
    return Hash::combine(std::move(hash), prefix.first, prefix.length);
  }
};

struct Endpoint {
  Address address;
  std::uint16_t port = 0;

  // "192.0.2.1:80", "[::1]:80", "localhost:80", or ":80" for every address.
  static Result<Endpoint> parse(std::string_view text);
  static Endpoint from_sockaddr(const sockaddr* address);

  socklen_t to_sockaddr(sockaddr_storage& out) const;
  std::string to_string() const;

  auto operator<=>(const Endpoint&) const = default;
};

struct HostPort {
  std::string_view host;  // without brackets
  std::string_view port;  // empty if there is none
};

// Splits "host", "host:port", "[v6]" or "[v6]:port". A bare IPv6 address is all host.
std::optional<HostPort> split_host_port(std::string_view text);

}  // namespace rlbpf
