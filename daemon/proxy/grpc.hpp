#pragma once

#include "limiter/answer.hpp"
#include "proxy/message.hpp"

namespace rlbpf {

// Each message follows a flag for compression and four bytes of length.
constexpr std::size_t kGrpcPrefixBytes = 5;

bool is_grpc_call(const RequestHead& head);
// Nothing unless there is a well-formed grpc-timeout. Any beyond a day is cut to that.
std::optional<Nanos> grpc_timeout_of(const RequestHead& head);
// Nothing unless `body` is one whole, uncompressed message.
std::optional<std::string_view> only_grpc_message(std::string_view body);
// `framed` is a prefix of zeros and then a message.
void fill_grpc_prefix(std::string& framed);

// A gRPC client reads no HTTP status and no body, so rlbpf's own answer to it is a 200 with headers alone.
class GrpcStatus {
 public:
  // Appends to `headers`, which then view this object.
  void write(const Answer& answer, Verdict verdict, Nanos retry_after, std::vector<Header>& headers);

 private:
  std::string message_;
  std::string wait_;
};

}  // namespace rlbpf
