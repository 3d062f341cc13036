#include "limiter/route_finder.hpp"

#include <re2/re2.h>

#include <algorithm>

#include "base/encoding.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kUsualReadings = 8;
constexpr std::size_t kMostByQuery = 32;  // routes that one path may meet by the values of its parameters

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
  Search(const RouteFinder& finder, const Request& request, const MatchContext& context, MatchedRoutes& out)
      : finder_(finder),
        sent_(request),
        context_(context),
        out_(out),
        reads_query_(finder.reads_query_ && !request.query.empty()) {}

  void run(std::span<const std::string> overrides) {
    std::vector<PathReading> paths;
    paths.reserve(kUsualReadings);
    normalise_path(sent_.path, paths.emplace_back().path);
    out_.own = finder_.router_.find(as(sent_.method, paths.front().path), context_);
    const bool only_fetches = is_fetch(sent_.method) && std::ranges::all_of(overrides, is_fetch);
    const std::size_t methods = 1 + overrides.size();
    out_.too_many_readings =
        (!overrides.empty() && context_.facts.names_too_many_methods()) ||
        (finder_.tests_paths_ && !finder_.paths_.read(sent_.path, {out_.own, only_fetches, methods}, paths));

    // Where nothing else matches, "/users/a%2Fb" belongs to "/users/:id", and goes to its upstream.
    if (const auto literal = std::ranges::find_if(paths, &PathReading::is_literal);
        out_.own == nullptr && literal != paths.end())
      out_.own = finder_.router_.find(as(sent_.method, literal->path), context_);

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
      if (!is_as_sent || reads_query_ || finder_.folded_router_)
        try_reading(as(method, path.path), kinds | path.kinds, origin, is_alias);
      if (runs_get) try_reading(as("GET", path.path), kinds | path.kinds | reading::kMethod, origin, true);
    }
  }

  MatchContext with(Repeats repeats) const {
    return {context_.facts, reads_query_ ? repeats : context_.repeats, context_.jwt};
  }

  // Visits the first route that matches. Where only some values of a parameter fit it, a backend may read
  // another, so the search goes on to a route that all fit. That is returned, if there is one.
  template <typename Visit>
  const Route* for_each_match(const Router& router, const Request& request, Visit visit) {
    const Route* route = nullptr;
    bool is_past_usual = false;
    for (std::size_t met = 0; met < kMostByQuery; ++met) {
      route = router.find(request, with(Repeats::any_value), route);
      if (route == nullptr) return nullptr;
      const bool is_usual = !is_past_usual && (!reads_query_ || request_matches(*route, request, context_));
      is_past_usual |= is_usual;
      visit(*route, !is_usual);
      if (!reads_query_ || request_matches(*route, request, with(Repeats::every_value))) return route;
    }
    out_.too_many_readings = true;
    return route;
  }

  void try_reading(const Request& request, ReadingKinds kinds, const Request& origin, bool is_alias) {
    if (out_.too_many_readings) return;
    const Route* last = for_each_match(finder_.router_, request, [&](const Route& route, bool by_query) {
      add(route, kinds, by_query, request, is_alias ? &origin : nullptr);
    });
    if (!finder_.folded_router_) return;
    for_each_match(*finder_.folded_router_, request, [&](const Route& folded, bool by_query) {
      const Route* original = finder_.originals_[&folded - finder_.folded_routes_.data()];
      if (last == nullptr || original < last)
        add(*original, kinds | reading::kCase, by_query, request, &origin);
    });
  }

  void add(const Route& route, ReadingKinds kinds, bool by_query, const Request& request,
           const Request* alias_of) {
    if (out_.has(route) || !takes(route, kinds)) return;
    // The policy has put an exception for that spelling before this route, as for "/health.json" before a
    // catch-all. An alias must not undo it.
    if (alias_of != nullptr && request_matches(route, *alias_of, with(Repeats::any_value))) return;
    out_.others.emplace_back(&route, kinds, std::string(request.method), std::string(request.path), by_query);
  }

  const RouteFinder& finder_;
  const Request& sent_;
  const MatchContext& context_;
  MatchedRoutes& out_;
  const bool reads_query_;
};

RouteFinder::RouteFinder(std::span<const Route> routes, Repeats repeats)
    : router_(routes), paths_(routes), repeats_(repeats) {
  bool reads_method = false;
  for (const Route& route : routes) {
    tests_paths_ |= route.match.path_kind != RouteMatch::PathKind::any;
    tests_methods_ |= !route.match.methods.empty();
    reads_query_ |= repeats == Repeats::first_value && !route.match.query.empty();
    reads_method |= (route.path_readings & reading::kMethod) != 0;
    if ((route.path_readings & reading::kCase) == 0) continue;
    if (auto folded = fold_match(route.match)) {
      folded_routes_.push_back({.match = std::move(*folded), .jwt = route.jwt});
      originals_.push_back(&route);
    }
  }
  tests_methods_ &= reads_method;
  if (!folded_routes_.empty()) folded_router_.emplace(folded_routes_);
}

void RouteFinder::find_own(const Request& request, RequestFacts& facts, MatchedRoutes& out) const {
  std::string normalised;
  Request plain = request;
  if (tests_paths_ && !paths_.is_plain(request.path)) {
    normalise_path(request.path, normalised);
    plain.path = normalised;
  }
  out = {router_.find(plain, {facts, repeats_})};
}

void RouteFinder::find(const Request& request, RequestFacts& facts, MatchedRoutes& out,
                       const JwtVerifier* jwt) const {
  out.others.clear();
  out.too_many_readings = false;
  const MatchContext context{facts, repeats_, jwt};
  const bool has_one_query = !reads_query_ || request.query.empty();
  if (!tests_paths_ && !tests_methods_ && has_one_query) {
    out.own = router_.find(request, context);
    return;
  }
  const std::span<const std::string> overrides =
      tests_methods_ ? facts.overrides() : std::span<const std::string>();
  const bool has_one_method =
      overrides.empty() && !(tests_methods_ && equals_ignoring_case(request.method, "HEAD"));
  const auto meets_folded = [&] {
    return folded_router_ && folded_router_->find(request, {facts, Repeats::any_value, jwt}) != nullptr;
  };
  if (has_one_method && (!tests_paths_ || (paths_.is_plain(request.path) && !meets_folded()))) {
    out.own = router_.find(request, context);
    if (has_one_query) return;
    // Most queries give each parameter once, and then meet no other route.
    if (out.own == router_.find(request, {facts, Repeats::any_value, jwt}) &&
        (out.own == nullptr || request_matches(*out.own, request, {facts, Repeats::every_value, jwt})))
      return;
  }
  Search(*this, request, context, out).run(overrides);
}

}  // namespace rlbpf
