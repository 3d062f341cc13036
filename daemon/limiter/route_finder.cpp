#include "limiter/route_finder.hpp"

#include <re2/re2.h>

#include <algorithm>

#include "base/encoding.hpp"
#include "limiter/method_readings.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kUsualReadings = 8;

// Nothing if the match has no capitals to fold.
std::optional<RouteMatch> fold_match(const RouteMatch& match) {
  RouteMatch folded = match;
  for (std::string& path : folded.paths) {
    std::string written = std::exchange(path, {});
    for (std::string_view rest = written; !rest.empty();) {
      const std::string_view segment = rest.substr(0, rest.find('/', 1));
      // The name in "/:userId" is never compared.
      const bool is_placeholder =
          match.path_kind == RouteMatch::PathKind::pattern && segment.starts_with("/:");
      path += is_placeholder ? std::string(segment) : case_folded(segment);
      rest.remove_prefix(segment.size());
    }
  }
  if (const RE2* regex = match.path_regex.get();
      regex != nullptr && case_folded(regex->pattern()) != regex->pattern()) {
    RE2::Options options = regex->options();
    options.set_case_sensitive(false);
    folded.path_regex = std::make_shared<const RE2>(regex->pattern(), options);
  }
  if (folded.paths == match.paths && folded.path_regex == match.path_regex) return std::nullopt;
  return folded;
}

bool takes(const Route& route, ReadingKinds kinds) {
  if (route.path_readings == 0) return (kinds & ~reading::kSegments) == 0;
  return (kinds & reading::kOptional & ~route.path_readings) == 0;
}

bool is_fetch(std::string_view method) { return method == "GET" || method == "HEAD"; }

}  // namespace

class RouteFinder::Search {
 public:
  Search(const RouteFinder& finder, const Request& request, MatchedRoutes& out)
      : finder_(finder), sent_(request), out_(out) {}

  void run(const std::vector<std::string>& overrides) {
    std::vector<PathReading> paths;
    paths.reserve(kUsualReadings);
    normalise_path(sent_.path, paths.emplace_back().path);
    out_.own = finder_.router_.find(as(sent_.method, paths.front().path));
    const bool only_fetches = is_fetch(sent_.method) && std::ranges::all_of(overrides, is_fetch);
    const std::size_t methods = 1 + overrides.size();
    out_.too_many_readings =
        overrides.size() > kMostOverrides ||
        (finder_.tests_paths_ && !finder_.paths_.read(sent_.path, {out_.own, only_fetches, methods}, paths));

    // Where nothing else matches, "/users/a%2Fb" belongs to "/users/:id", and goes to its upstream.
    if (const auto literal = std::ranges::find_if(paths, &PathReading::is_literal);
        out_.own == nullptr && literal != paths.end())
      out_.own = finder_.router_.find(as(sent_.method, literal->path));

    if (out_.too_many_readings) return;
    try_method(sent_.method, 0, paths);
    for (const std::string& method : overrides) try_method(method, reading::kMethod, paths);
  }

 private:
  Request as(std::string_view method, std::string_view path) const {
    Request request = sent_;
    request.method = method;
    request.path = path;
    return request;
  }

  void try_method(std::string_view method, ReadingKinds kinds, const std::vector<PathReading>& paths) {
    const bool runs_get = finder_.tests_methods_ && equals_ignoring_case(method, "HEAD");
    for (const PathReading& path : paths) {
      const Request origin = as(method, paths[path.origin].path);
      const bool is_alias = &paths[path.origin] != &path;
      const bool is_as_sent = (kinds | path.kinds) == 0;
      if (!is_as_sent || finder_.folded_router_)
        try_reading(as(method, path.path), kinds | path.kinds, origin, is_alias);
      if (runs_get) try_reading(as("GET", path.path), kinds | path.kinds | reading::kMethod, origin, true);
    }
  }

  void try_reading(const Request& request, ReadingKinds kinds, const Request& origin, bool is_alias) {
    const Route* route = finder_.router_.find(request);
    add(route, kinds, request, is_alias ? &origin : nullptr);
    if (!finder_.folded_router_) return;
    if (const Route* folded = finder_.folded_router_->find(request)) {
      const Route* original = finder_.originals_[folded - finder_.folded_routes_.data()];
      if (route == nullptr || original < route) add(original, kinds | reading::kCase, request, &origin);
    }
  }

  void add(const Route* route, ReadingKinds kinds, const Request& request, const Request* alias_of) {
    if (route == nullptr || route == out_.own || !takes(*route, kinds)) return;
    // The policy has put an exception for that spelling before this route, as for "/health.json" before a
    // catch-all. An alias must not undo it.
    if (alias_of != nullptr && request_matches(route->match, *alias_of)) return;
    if (std::ranges::count(out_.others, route, &OtherRoute::route) == 0)
      out_.others.emplace_back(route, kinds, std::string(request.method), std::string(request.path));
  }

  const RouteFinder& finder_;
  const Request& sent_;
  MatchedRoutes& out_;
};

RouteFinder::RouteFinder(std::span<const Route> routes) : router_(routes), paths_(routes) {
  bool reads_method = false;
  for (const Route& route : routes) {
    tests_paths_ |= route.match.path_kind != RouteMatch::PathKind::any;
    tests_methods_ |= !route.match.methods.empty();
    reads_method |= (route.path_readings & reading::kMethod) != 0;
    if ((route.path_readings & reading::kCase) == 0) continue;
    if (auto folded = fold_match(route.match)) {
      folded_routes_.push_back({.match = std::move(*folded)});
      originals_.push_back(&route);
    }
  }
  tests_methods_ &= reads_method;
  if (!folded_routes_.empty()) folded_router_.emplace(folded_routes_);
}

void RouteFinder::find_own(const Request& request, MatchedRoutes& out) const {
  std::string normalised;
  Request plain = request;
  if (tests_paths_ && !paths_.is_plain(request.path)) {
    normalise_path(request.path, normalised);
    plain.path = normalised;
  }
  out = {router_.find(plain)};
}

void RouteFinder::find(const Request& request, MatchedRoutes& out) const {
  out.others.clear();
  out.too_many_readings = false;
  if (!tests_paths_ && !tests_methods_) {
    out.own = router_.find(request);
    return;
  }
  const std::vector<std::string> overrides =
      tests_methods_ ? overriding_methods(request) : std::vector<std::string>();
  const bool has_one_method =
      overrides.empty() && !(tests_methods_ && equals_ignoring_case(request.method, "HEAD"));
  const bool has_one_path =
      !tests_paths_ || (paths_.is_plain(request.path) && !(folded_router_ && folded_router_->find(request)));
  if (has_one_method && has_one_path) {
    out.own = router_.find(request);
  } else {
    Search(*this, request, out).run(overrides);
  }
}

}  // namespace rlbpf
