#pragma once

#include <google/protobuf/message_lite.h>

#include <string>

#include "base/result.hpp"

// One message in a file, with a version and a checksum.
namespace rlbpf {

// After a crash or a full disk the file is as it was, or whole.
Result<> write_state_file(const std::string& path, const google::protobuf::MessageLite& message);
Result<> read_state_file(const std::string& path, google::protobuf::MessageLite& message);

}  // namespace rlbpf
