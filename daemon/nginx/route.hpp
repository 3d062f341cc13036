#pragma once

#include <optional>
#include <string>
#include <vector>

#include "nginx/regex.hpp"
#include "nginx/zones.hpp"

namespace rlbpf::nginx {

// What a location does with a request.
struct Outcome {
  std::vector<Use> uses;
  int status = 0;      // of a refusal, if there are uses
  std::string answer;  // the field `upstream` or `respond`, if any

  auto operator<=>(const Outcome&) const = default;
};

struct PathRoute {
  bool is_exact = false;
  std::vector<std::string> paths{"/"};  // one, until routes are merged
  std::optional<Regex> regex;
  Outcome outcome;
  std::vector<std::string> origins;

  std::string regex_text() const { return regex ? regex->text() : ""; }
};

// The routes of one server, of which the first that matches applies. The last matches every path.
using PathRoutes = std::vector<PathRoute>;

// The routes for some hosts.
struct Site {
  std::vector<std::string> hosts;  // none for a default server
  std::string scheme;              // empty for both
  PathRoutes routes;
};

}  // namespace rlbpf::nginx
