#include "base/version.hpp"

namespace rlbpf {

std::string_view version() { return RLBPF_VERSION; }

}  // namespace rlbpf
