#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "limiter/descriptor_call.hpp"
#include "proxy/rls_code.hpp"

// The messages of include/rlbpf/ratelimit.proto, read and written in place. Generated code would copy each
// string, and would refuse a value that is not UTF-8, which any client can put in a header.
namespace rlbpf {

// Envoy passes a request whose call fails, so these lie well beyond what a client's headers can bring about.
struct RlsBounds {
  static constexpr std::size_t kMessageBytes = 4 << 20;
  static constexpr std::size_t kDescriptors = 256;
  static constexpr std::size_t kEntries = 64;         // of a descriptor
  static constexpr std::size_t kNameBytes = 4 << 10;  // of a domain or key
  static constexpr std::size_t kValueBytes = 256 << 10;
};

class RlsRequestReader {
 public:
  // Unless there is a fault, call() then views `message` and this object.
  std::optional<RlsFault> read(std::string_view message);
  const DescriptorCall& call() const { return call_; }

 private:
  bool read_descriptor(std::string_view message);
  bool read_entry(std::string_view message);
  bool refuse(RlsCode code, std::string_view message);

  DescriptorCall call_;
  std::vector<CallDescriptor> descriptors_;
  std::vector<DescriptorEntry> entries_;
  std::vector<std::size_t> entry_counts_;  // of each descriptor
  std::optional<RlsFault> fault_;
};

void append_rls_response(std::string& out, bool is_over, std::span<const DescriptorStatus> statuses);

// Of grpc.health.v1: the service that a Check asks about, or nothing if it is malformed; and the answer.
std::optional<std::string_view> read_health_request(std::string_view message);
void append_health_response(std::string& out, bool is_serving);

}  // namespace rlbpf
