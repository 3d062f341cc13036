#pragma once

#include "base/result.hpp"

namespace rlbpf {

class Gateway;

enum class Reload { certificates, everything };

// Reads the certificates and the policy file again, and reopens the access log. A file that is refused does
// not hold up the others. Each failure is logged, and the error lists them all. Any thread may call it.
Result<> reload(Gateway& gateway, Reload what);

}  // namespace rlbpf
