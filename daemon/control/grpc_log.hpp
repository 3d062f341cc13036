#pragma once

namespace rlbpf {

// Makes gRPC's own messages debug lines of our log. It would write them to standard error in another format.
void redirect_grpc_log();

}  // namespace rlbpf
