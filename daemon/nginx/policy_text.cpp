#include "nginx/policy_text.hpp"

#include <absl/strings/str_replace.h>

#include <algorithm>
#include <map>
#include <tuple>
#include <utility>

#include "nginx/yaml_text.hpp"

namespace rlbpf::nginx {
namespace {

template <typename T>
T most_common(const std::map<T, std::size_t>& counts) {
  return std::ranges::max_element(counts, {}, [](const auto& entry) { return entry.second; })->first;
}

std::string wait_text(Nanos wait) {
  if (wait % kSecond == 0) return fmt::format("{}s", wait / kSecond);
  if (wait % kMillisecond == 0) return fmt::format("{}ms", wait / kMillisecond);
  return fmt::format("{}.{:06}ms", wait / kMillisecond, wait % kMillisecond);
}

std::vector<std::string> match_fields(const Site& site, const PathRoute& route) {
  std::vector<std::string> fields;
  if (!site.hosts.empty()) fields.push_back("hosts: " + yaml_list(site.hosts));
  if (!site.scheme.empty()) fields.push_back("scheme: " + site.scheme);
  std::vector<std::string> paths = route.paths;
  // In `path` such a segment would stand for any.
  if (route.is_exact &&
      std::ranges::any_of(paths, [](const std::string& path) { return path.contains("/:"); })) {
    std::ranges::transform(paths, paths.begin(), escape_regex);
    fields.push_back("path_regex: " + yaml_scalar("^(" + join(paths, "|") + ")$"));
    return fields;
  }
  for (std::string& path : paths) absl::StrReplaceAll({{"%", "%25"}, {"?", "%3F"}}, &path);
  if (route.is_exact || paths[0] != "/") {
    fields.push_back((route.is_exact ? "path: " : "path_prefix: ") +
                     (paths.size() == 1 ? yaml_scalar(paths[0]) : yaml_list(paths)));
  }
  if (route.regex) fields.push_back("path_regex: " + yaml_scalar(route.regex->text()));
  return fields;
}

// A limit and the policy get the terms that most routes have, and the other routes state their own.
class PolicyWriter {
 public:
  PolicyWriter(const std::vector<Site>& sites, const std::vector<ZoneLimit>& limits, Notes& notes)
      : limits_(limits), notes_(notes) {
    std::map<std::size_t, std::map<std::pair<std::uint64_t, Nanos>, std::size_t>> terms;
    std::map<int, std::size_t> statuses{{503, 0}};
    for (const Site& site : sites) {
      for (const PathRoute& route : site.routes) {
        if (route.outcome.status != 0) ++statuses[route.outcome.status];
        for (const Use& use : route.outcome.uses) {
          ++terms[use.limit][{use.capacity, use.wait}];
          usual_.try_emplace(use.limit, use).first->second.is_dry_run &= use.is_dry_run;
        }
      }
    }
    status_ = most_common(statuses);
    for (auto& [limit, use] : usual_) std::tie(use.capacity, use.wait) = most_common(terms[limit]);
  }

  int status() const { return status_; }

  std::string limits_text() const {
    std::string out;
    const Directive* last_zone = nullptr;
    for (const auto& [index, use] : usual_) {
      const ZoneLimit& limit = limits_[index];
      std::vector<std::string> fields{limit.rate.empty() ? "algorithm: concurrency" : "rate: " + limit.rate,
                                      capacity_field(use)};
      if (use.wait > 0) fields.push_back("wait: " + wait_text(use.wait));
      if (use.is_dry_run) fields.emplace_back("mode: detect");
      fields.insert(fields.end(), limit.key_fields->begin(), limit.key_fields->end());
      if (std::exchange(last_zone, limit.zone) != limit.zone) out += "  # " + place_of(*limit.zone) + "\n";
      const std::string flow = yaml_map(fields);
      const bool fits_a_line = flow.size() + limit.name.size() <= 100 && !flow.contains('\n');
      out += fmt::format("  {}:{}\n", yaml_scalar(limit.name),
                         fits_a_line ? " " + flow : "\n    " + join(fields, "\n    "));
    }
    return out;
  }

  std::string route_text(const Site& site, const PathRoute& route) const {
    constexpr std::size_t kMostOrigins = 5;
    std::string out;
    for (std::size_t i = 0; i < std::min(route.origins.size(), kMostOrigins); ++i)
      out += "  # " + route.origins[i] + "\n";
    if (route.origins.size() > kMostOrigins)
      out += fmt::format("  # and {} more\n", route.origins.size() - kMostOrigins);

    std::vector<std::string> fields;
    if (const auto match = match_fields(site, route); !match.empty())
      fields.push_back("match: " + yaml_map(match));
    const Outcome& outcome = route.outcome;
    const bool is_dry_run = std::ranges::all_of(outcome.uses, &Use::is_dry_run);
    bool needs_mode = false;
    std::vector<std::string> items;
    for (const Use& use : outcome.uses) {
      const bool differs = use.is_dry_run && !usual_.at(use.limit).is_dry_run;
      if (differs && !is_dry_run) {
        notes_.add(*limits_[use.limit].zone,
                   fmt::format("the dry run of this zone is left out at {}, since a route has one mode",
                               route.origins[0]));
        continue;
      }
      if (differs && outcome.uses.size() > 1) {
        notes_.add(
            *limits_[use.limit].zone,
            fmt::format("the dry run at {} spends this zone's tokens even when another zone would refuse",
                        route.origins[0]));
      }
      needs_mode |= differs;
      items.push_back(use_text(use));
    }
    if (!items.empty() || outcome.answer.empty()) fields.push_back("limits: " + yaml_sequence(items));
    if (needs_mode) fields.emplace_back("mode: detect");
    if (outcome.status != 0 && outcome.status != status_)
      fields.push_back(fmt::format("response: {{status: {}}}", outcome.status));
    if (!outcome.answer.empty()) fields.push_back(outcome.answer);
    return out + "  - " + join(fields, "\n    ") + "\n";
  }

 private:
  std::string capacity_field(const Use& use) const {
    return fmt::format("{}: {}", limits_[use.limit].rate.empty() ? "max" : "burst", use.capacity);
  }

  std::string use_text(const Use& use) const {
    const Use& usual = usual_.at(use.limit);
    const std::string name = yaml_scalar(limits_[use.limit].name);
    std::vector fields{"name: " + name};
    if (use.capacity != usual.capacity) fields.push_back(capacity_field(use));
    if (use.wait != usual.wait) fields.push_back("wait: " + wait_text(use.wait));
    return fields.size() == 1 ? name : yaml_map(fields);
  }

  const std::vector<ZoneLimit>& limits_;
  Notes& notes_;
  std::map<std::size_t, Use> usual_;  // by limit
  int status_ = 0;
};

}  // namespace

std::string policy_text(const std::vector<Site>& sites, const std::vector<ZoneLimit>& limits,
                        const std::string& client_ip, Notes& notes) {
  const PolicyWriter writer(sites, limits, notes);
  std::string out = fmt::format(
      "version: 1\n"
      "ipv6_prefix: 128  # as in nginx; without this line, a client is a whole /64\n"
      "path_readings: []  # as in nginx; without this line, /Login and /login/ get the limits of /login too\n"
      "response: {{status: {}, headers: []}}\n{}",
      writer.status(), client_ip);
  if (const std::string text = writer.limits_text(); !text.empty()) out += "\nlimits:\n" + text;
  std::string routes;
  for (const Site& site : sites) {
    for (const PathRoute& route : site.routes) routes += writer.route_text(site, route);
  }
  return routes.empty() ? out : out + "\nroutes:\n" + routes;
}

}  // namespace rlbpf::nginx
