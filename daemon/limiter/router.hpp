#pragma once

#include <absl/container/flat_hash_map.h>

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "limiter/request.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

bool host_matches(std::string_view pattern, std::string_view host);
// A segment of `pattern` that starts with ':' stands for any one segment.
bool path_matches(std::string_view pattern, std::string_view path);
// Everything but the host.
bool request_matches(const RouteMatch& match, const Request& request);

// Finds the first matching route without trying them all: a hash of hosts leads to a radix tree of
// the literal starts of paths, and only the routes met on the way down are tried.
class Router {
 public:
  // `routes` must outlive the router.
  explicit Router(std::span<const Route> routes);

  const Route* find(const Request& request) const;

  // Calls `visit` with the index of each route that could match, until it returns false for a list.
  template <typename Visit>
  void for_candidates(std::string_view host, std::string_view path, Visit visit) const {
    if (const auto exact = by_host_.find(key(host)); exact != by_host_.end())
      descend(exact->second, path, visit);
    for (std::size_t dot = 0;
         !by_suffix_.empty() && (dot = host.find('.', dot + 1)) != std::string_view::npos;) {
      if (const auto suffix = by_suffix_.find(key(host.substr(dot))); suffix != by_suffix_.end()) {
        descend(suffix->second, path, visit);
      }
    }
    descend(kAnyHost, path, visit);
  }

 private:
  struct Branch {
    std::string label;
    std::string child_initials;
    std::vector<std::uint32_t> children;
    std::vector<std::uint32_t> routes;  // ascending
  };
  using Roots = absl::flat_hash_map<std::string, std::uint32_t>;
  static constexpr std::uint32_t kAnyHost = 0;

  static absl::string_view key(std::string_view text) { return {text.data(), text.size()}; }
  std::uint32_t root_for(const std::string& host_pattern);
  std::uint32_t add_branch(std::string_view label);
  void insert(std::uint32_t root, std::string_view start, std::uint32_t route);

  template <typename Visit>
  void descend(std::uint32_t root, std::string_view path, Visit& visit) const {
    for (const Branch* branch = &branches_[root]; path.starts_with(branch->label);) {
      for (const std::uint32_t route : branch->routes) {
        if (!visit(route)) break;
      }
      path.remove_prefix(branch->label.size());
      const std::size_t child = path.empty() ? std::string::npos : branch->child_initials.find(path.front());
      if (child == std::string::npos) return;
      branch = &branches_[branch->children[child]];
    }
  }

  std::span<const Route> routes_;
  std::vector<Branch> branches_{1};
  Roots by_host_;
  Roots by_suffix_;
};

}  // namespace rlbpf
