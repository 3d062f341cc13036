#include "fuzz/target.hpp"
#include "proxy/proxy_protocol.hpp"

void rlbpf::fuzz(std::string_view input) {
  const ProxyHeader header = ProxyHeader::parse(input);
  if (header.state != ProxyHeader::State::read) return;
  // However it is split into packets, it reads the same.
  require(header.size <= input.size() &&
          ProxyHeader::parse(input.substr(0, header.size)).client == header.client);
  for (std::size_t size = 0; size < header.size; ++size)
    require(ProxyHeader::parse(input.substr(0, size)).state == ProxyHeader::State::incomplete);
}
