#pragma once

#include "limiter/answer.hpp"
#include "proxy/message.hpp"

namespace rlbpf {

bool is_grpc_call(const RequestHead& head);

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
