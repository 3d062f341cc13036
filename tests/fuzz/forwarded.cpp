#include "fuzz/target.hpp"
#include "limiter/client_address.hpp"

void rlbpf::fuzz(std::string_view input) {
  if (const auto address = parse_forwarded_entry(input))
    require(Address::parse(address->to_string()) == address);
  if (const auto prefix = Prefix::parse(input)) require(Prefix::parse(prefix->to_string()) == *prefix);

  // Nothing that a client writes may outweigh what the trusted proxy appends.
  const Address proxy = Address::from_v4(1);
  const std::string chain = std::string(input) + ", 0.0.0.2";
  const Header header{"X-Forwarded-For", chain};
  static const ClientFinder finder({.trusted_proxies = {Prefix::single(proxy)}});
  require(finder.find({.headers = {&header, 1}, .peer = proxy}).address == Address::from_v4(2));
}
