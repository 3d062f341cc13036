#pragma once

#include <compare>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "nginx/key_rules.hpp"

namespace rlbpf::nginx {

// One limit of the policy.
struct ZoneLimit {
  std::string name;
  const Directive* zone = nullptr;
  std::string rate;  // empty for limit_conn
  const std::vector<std::string>* key_fields = nullptr;
};

// A limit as one limit_req or limit_conn uses it.
struct Use {
  std::size_t limit = 0;
  std::uint64_t capacity = 0;  // burst or max
  Nanos wait = 0;
  bool is_dry_run = false;

  auto operator<=>(const Use&) const = default;
};

// The zones of a configuration, and the limits that they become as they are used.
class Zones {
 public:
  Zones(const std::vector<Directive>& http, Notes& notes) : notes_(notes), variables_(http, notes) {}

  // Of a limit_req_zone or limit_conn_zone.
  Result<> declare(const Directive& directive);
  // Of a limit_req or limit_conn. A zone that cannot be carried over has no uses.
  Result<std::vector<Use>> use(const Directive& directive, const std::string& server_name);
  void note_unused();
  bool is_empty() const { return zones_.empty(); }
  const std::vector<ZoneLimit>& limits() const { return limits_; }

 private:
  struct Form {
    std::string label;
    std::vector<std::string> fields;
    bool is_per_server = false;
    std::map<std::string, std::size_t> limits;  // by server name
  };
  struct Zone {
    const Directive* directive = nullptr;
    std::int64_t count = 0;  // 0 for limit_conn
    Nanos period = kSecond;
    std::optional<std::vector<Form>> forms;  // from its first use
  };

  Result<Use> request_terms(const Directive& directive, const Zone& zone);
  std::vector<Form> forms_of(const std::string& name, const Directive& zone);
  std::string unused_name(std::string wish);

  Notes& notes_;
  Variables variables_;
  std::map<std::string, Zone> zones_;
  std::vector<ZoneLimit> limits_;
  std::set<std::string> names_;
};

// The zone that a limit_req or limit_conn names.
std::string zone_name_of(const Directive& use);

}  // namespace rlbpf::nginx
