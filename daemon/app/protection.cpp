#include "app/protection.hpp"

#include <ifaddrs.h>

#include <algorithm>

namespace rlbpf {

Protection::Protection(std::vector<Prefix> prefixes) {
  std::ranges::sort(prefixes);
  for (const Prefix& prefix : prefixes) {
    std::vector<Prefix>& family = by_family_.at(prefix.is_v4());
    if (family.empty() || !family.back().contains(prefix.first)) family.push_back(prefix);
  }
}

const Prefix* Protection::at_or_before(Address address, bool is_v4) const {
  const std::vector<Prefix>& family = by_family_.at(is_v4);
  const auto after = std::ranges::upper_bound(family, address, {}, &Prefix::first);
  return after == family.begin() ? nullptr : &*(after - 1);
}

bool Protection::overlaps(const Prefix& prefix) const {
  const Prefix* nearest = at_or_before(prefix.last(), prefix.is_v4());
  return nearest != nullptr && nearest->overlaps(prefix);
}

bool Protection::covers(const Prefix& prefix) const {
  const Prefix* nearest = at_or_before(prefix.first, prefix.is_v4());
  return nearest != nullptr && nearest->length <= prefix.length && nearest->contains(prefix.first);
}

std::vector<Prefix> own_addresses() {
  std::vector<Prefix> own{{Address::from_v4(127U << 24), 8}, Prefix::single({0, 1})};
  ifaddrs* list = nullptr;
  if (getifaddrs(&list) != 0) return own;
  for (const ifaddrs* entry = list; entry != nullptr; entry = entry->ifa_next) {
    const sockaddr* address = entry->ifa_addr;
    if (address != nullptr && (address->sa_family == AF_INET || address->sa_family == AF_INET6))
      own.push_back(Prefix::single(Endpoint::from_sockaddr(address).address));
  }
  freeifaddrs(list);
  return own;
}

}  // namespace rlbpf
