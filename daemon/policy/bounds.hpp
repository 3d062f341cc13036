#pragma once

#include <cstddef>
#include <cstdint>

#include "base/clock.hpp"

// How large a policy may be. docs/policy.md and docs/address-lists.md list the same figures.
namespace rlbpf::bounds {

constexpr std::size_t kDocumentBytes = 32 << 20;
constexpr std::size_t kNamedFileBytes = 768 << 20;
constexpr std::size_t kNesting = 32;
constexpr std::size_t kPolicyValues = 3'000'000;  // with aliases expanded
constexpr std::size_t kExpandedBytes = 256 << 20;
constexpr std::size_t kRoutes = 100'000;
constexpr std::size_t kRoutePairs = 2'000'000;  // of a host and a path
constexpr std::size_t kLimits = 100'000;
constexpr std::size_t kDomains = 10'000;  // in envoyproxy/ratelimit's files
constexpr std::size_t kLimitsOnRoute = 32;
constexpr std::size_t kWindows = 8;
constexpr std::size_t kKeyParts = 8;
constexpr std::size_t kPacketRules = 64;
constexpr std::size_t kPacketConditions = 256;
constexpr std::size_t kRuleInterfaces = 64;  // different names; the members of bonds need room too
constexpr std::size_t kBanPortRanges = 16;
constexpr std::size_t kListedAddresses = 4'000'000;
constexpr std::size_t kKeys = 4'000'000;
constexpr std::size_t kNameLength = 128;
constexpr std::uint64_t kSlidingCount = 1'000'000;  // the window keeps a time for each request
constexpr double kPerSecond = 1e9;
constexpr double kBytesPerSecond = 1e12 / 8;
constexpr std::int64_t kCost = 1'000'000'000'000;
constexpr Nanos kWait = kHour;
constexpr Nanos kRefillTime = 5 * 365 * kDay;

}  // namespace rlbpf::bounds
