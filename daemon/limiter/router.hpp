#pragma once

#include <absl/container/flat_hash_map.h>

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "limiter/path_tree.hpp"
#include "limiter/request.hpp"
#include "limiter/request_facts.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

bool host_matches(std::string_view pattern, std::string_view host);
// A segment of `pattern` that starts with ':' stands for any one segment.
bool path_matches(std::string_view pattern, std::string_view path);

// Which values of a repeated or respelled query parameter must match. For a repeated header one matching line
// is enough, except under every_value_and_line.
enum class Repeats { any_value, first_value, every_value, every_value_and_line };

struct MatchContext {
  RequestFacts& facts;
  Repeats repeats = Repeats::first_value;
  const JwtVerifier* jwt = nullptr;  // verifies the claims of a route that has no jwt of its own
};

// Tests every part of the route's match except the host.
bool request_matches(const Route& route, const Request& request, const MatchContext& context);

// Finds the first matching route without trying them all: a hash of hosts leads to a radix tree of
// the literal starts of paths, and only the routes met on the way down are tried.
class Router {
 public:
  // `routes` must outlive the router. Those with a domain are left out.
  explicit Router(std::span<const Route> routes);
  Router(const Router&) = delete;
  Router& operator=(const Router&) = delete;

  // The request's path is taken as it stands. Routes up to `after` are passed over.
  const Route* find(const Request& request, const MatchContext& context, const Route* after = nullptr) const;
  // The same, taking the peer for the client.
  const Route* find(const Request& request) const {
    RequestFacts facts(request);
    return find(request, {facts});
  }

  // Calls `visit` with the index of each route that could match, until it returns false for a list.
  template <typename Visit>
  void for_candidates(std::string_view host, std::string_view path, Visit visit) const {
    for_entries(host, path, [&](std::uint32_t entry) { return visit(entry >> 1); });
  }

 private:
  using Roots = absl::flat_hash_map<absl::string_view, std::uint32_t>;

  // An entry is twice a route's index, plus one if reaching it proves the match.
  template <typename Visit>
  void for_entries(std::string_view host, std::string_view path, Visit visit) const {
    const auto descend = [&](const Roots& roots, std::string_view name) {
      if (roots.empty()) return;
      if (const auto root = roots.find({name.data(), name.size()}); root != roots.end())
        trees_.descend(root->second, path, visit);
    };
    descend(by_host_, host);
    for (std::size_t dot = 0;
         !by_suffix_.empty() && (dot = host.find('.', dot + 1)) != std::string_view::npos;)
      descend(by_suffix_, host.substr(dot));
    trees_.descend(any_host_, path, visit);
  }

  std::span<const Route> routes_;
  PathTrees trees_;
  std::vector<char> names_;  // which the maps view
  Roots by_host_;
  Roots by_suffix_;
  std::uint32_t any_host_ = 0;
};

}  // namespace rlbpf
