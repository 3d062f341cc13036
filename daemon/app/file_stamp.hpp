#pragma once

#include <string>

namespace rlbpf {

// Differs once the file is written, replaced or removed, also behind a symbolic link.
std::string stamp_of_file(const std::string& path);
// Whether some process has the file open for writing. The kernel tells only its owner, or one with CAP_LEASE.
bool is_open_for_writing(const std::string& path);

}  // namespace rlbpf
