#pragma once

#include <array>
#include <cstdint>
#include <string_view>
#include <utility>

namespace rlbpf {

// How a call of the rate limit service ends.
enum class RlsCode : std::uint8_t {
  ok,
  over_limit,
  cancelled,
  unknown,
  invalid_argument,
  deadline_exceeded,
  not_found,
  permission_denied,
  resource_exhausted,
  unimplemented,
  unavailable,
};

struct RlsSpelling {
  std::string_view name;
  std::string_view grpc_status;
  int http_status = 0;
};

constexpr std::array<RlsSpelling, 11> kRlsSpellings{{{"ok", "0", 200},
                                                     {"over_limit", "0", 429},
                                                     {"cancelled", "1", 499},
                                                     {"unknown", "2", 400},
                                                     {"invalid_argument", "3", 400},
                                                     {"deadline_exceeded", "4", 408},
                                                     {"not_found", "5", 404},
                                                     {"permission_denied", "7", 403},
                                                     {"resource_exhausted", "8", 413},
                                                     {"unimplemented", "12", 404},
                                                     {"unavailable", "14", 503}}};

constexpr const RlsSpelling& spelling_of(RlsCode code) { return kRlsSpellings.at(std::to_underlying(code)); }

struct RlsFault {
  RlsCode code = RlsCode::unknown;
  std::string_view message;
};

}  // namespace rlbpf
