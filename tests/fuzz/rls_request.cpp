#include "fuzz/target.hpp"
#include "proxy/rls_wire.hpp"

void rlbpf::fuzz(std::string_view input) {
  const auto is_within = [&](std::string_view part) {
    return part.empty() || (part.begin() >= input.begin() && part.end() <= input.end());
  };
  require(is_within(read_health_request(input).value_or("")));
  // It is used again, as a worker's is.
  static RlsRequestReader reader;
  if (reader.read(input)) return;
  const DescriptorCall& call = reader.call();
  require(!call.domain.empty() && is_within(call.domain));
  require(!call.descriptors.empty() && call.descriptors.size() <= RlsBounds::kDescriptors);
  for (const CallDescriptor& descriptor : call.descriptors) {
    require(descriptor.entries.size() <= RlsBounds::kEntries);
    require(!descriptor.rate || descriptor.rate->period >= kSecond);
    for (const auto& [key, value] : descriptor.entries) require(is_within(key) && is_within(value));
  }
}
