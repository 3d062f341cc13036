#include "nginx/locations.hpp"

#include <algorithm>
#include <set>

#include "policy/bounds.hpp"

namespace rlbpf::nginx {
namespace {

const Directive* find_directive(const Directive& parent, std::string_view name) {
  const auto found = std::ranges::find(parent.block, name, &Directive::name);
  return found == parent.block.end() ? nullptr : &*found;
}

bool is_named_location(const Directive& directive) {
  return directive.name == "location" && directive.arguments.size() == 1 &&
         directive.arguments[0].starts_with('@');
}

// The modifier and the path or expression, which may touch.
Result<std::pair<std::string, std::string>> split_location(const Directive& directive) {
  const std::vector<std::string>& words = directive.arguments;
  if (words.empty() || words.size() > 2 || !directive.has_block)
    return refuse(directive, "location needs a path and a block");
  for (const std::string modifier : {"=", "^~", "~*", "~"}) {
    if (words.size() == 2 && words[0] == modifier) return std::pair(modifier, words[1]);
    if (words.size() == 1 && words[0].starts_with(modifier))
      return std::pair(modifier, words[0].substr(modifier.size()));
  }
  if (words.size() == 2)
    return refuse(directive, fmt::format("'{}' is not one of =, ^~, ~ and ~*", words[0]));
  return std::pair(std::string(), words[0]);
}

// The first location at any depth for which `holds(location, modifier, path)`.
template <typename Test>
const Directive* find_location(const Directive& parent, const Test& holds) {
  for (const Directive& directive : parent.block) {
    if (directive.name != "location" || is_named_location(directive)) continue;
    const auto words = split_location(directive);
    if (words && holds(directive, words->first, words->second)) return &directive;
    if (const Directive* inner = find_location(directive, holds)) return inner;
  }
  return nullptr;
}

bool has_unreadable_regex(const Directive& /*location*/, const std::string& modifier,
                          const std::string& path) {
  return modifier.starts_with('~') && !Regex::from_pcre(path, false);
}

// What a backend names in X-Accel-Redirect. An exact one is rather an error page or a subrequest's.
bool is_internal_folder(const Directive& location, const std::string& modifier, const std::string& /*path*/) {
  return modifier != "=" && find_directive(location, "internal") != nullptr;
}

}  // namespace

std::string Location::origin() const {
  std::vector<std::string> words{directive->name};
  words.insert(words.end(), directive->arguments.begin(), directive->arguments.end());
  return place_of(*directive) + ": " + printable(join(words, " "));
}

Result<Location> LocationReader::read_server(const Directive& server, const Scope& http,
                                             const Directive* lost_name) {
  const auto scope = http.enter(server.block, notes_);
  RLBPF_CHECK(scope);
  const Directive* names = find_directive(server, "server_name");
  server_name_ = names != nullptr ? lowered(first_argument(*names)) : "";
  if (server_name_.starts_with('.')) server_name_.erase(0, 1);
  named_.clear();
  unlimited_redirects_.clear();
  unlimited_indexes_.clear();
  has_limits_ = false;
  lost_name_ = lost_name;
  lost_location_ = find_location(server, has_unreadable_regex);
  internal_folder_ = find_location(server, is_internal_folder);
  for (const Directive& directive : server.block) {
    if (!is_named_location(directive)) continue;
    const auto inner = scope->enter(directive.block, notes_);
    RLBPF_CHECK(inner);
    Outcome unused;
    RLBPF_CHECK(add_limits(*inner, unused));
    named_.try_emplace(directive.arguments[0], &directive, *inner);
  }

  Location root{.directive = &server};
  RLBPF_CHECK(read_block(*scope, root));
  // A server's own return comes before the search for a location.
  if (scope->answer != nullptr) root.inner.clear();
  for (const Directive* redirect : has_limits_ ? unlimited_redirects_ : std::vector<const Directive*>()) {
    notes_.add(
        *redirect,
        fmt::format("nginx also applies the limits of the location that {} leads to, and rlbpf does not",
                    redirect->name));
  }
  note_limited_indexes(root);
  return root;
}

// nginx serves a folder by a redirect to its index file, whose location may have limits.
void LocationReader::note_limited_indexes(const Location& server) {
  constexpr std::size_t kMostFiles = 16;  // bounds the work on a huge input
  std::size_t files = 0;
  for (const Directive* index : unlimited_indexes_) {
    for (const std::string& file : index->arguments) {
      if (++files > kMostFiles) return;
      const std::string path = file.starts_with('/') ? file : "/" + file;
      if (std::ranges::any_of(server.inner, [&](const Location& inner) {
            return !inner.outcome.uses.empty() &&
                   (inner.regex ? inner.regex->matches(path) : inner.path == path);
          }))
        notes_.add(*index,
                   fmt::format("nginx applies the limits of {} to its folder too, and rlbpf does not", path));
    }
  }
}

// Empty where nginx is still needed, since a route with an answer goes around it.
std::string LocationReader::answer_of(const Scope& scope, const Location& location) {
  const Directive& block = *location.directive;
  const Directive* source = scope.answer != nullptr ? scope.answer : find_directive(block, "proxy_pass");
  if (scope.is_internal) source = &block;
  if (source == nullptr) return {};
  const auto left_to_nginx = [&](const std::string& why) {
    notes_.add(*source, fmt::format("{} is left to --upstream: {}", source->name, why));
    return std::string();
  };
  if (lost_name_ != nullptr)
    return left_to_nginx("this route also gets the requests for a name left out at " + place_of(*lost_name_));
  // An exact location, and a server's own return, come before any expression.
  const bool comes_first = location.kind == Location::Kind::exact || block.name == "server";
  const Directive* lost =
      location.regex && !location.regex->is_prefix() ? find_directive(block, "location") : nullptr;
  if (lost == nullptr && !comes_first) lost = lost_location_;
  if (lost != nullptr)
    return left_to_nginx("this route may get the requests of the location at " + place_of(*lost));

  if (scope.is_internal) return scope.is_answer_certain ? "respond: {status: 404}" : "";
  if (scope.answer != nullptr)
    return scope.is_answer_certain ? respond_field(*source, server_name_, scope.handling, notes_) : "";
  if (const Directive* guard = scope.guard != nullptr ? scope.guard : find_directive(block, "try_files"))
    return left_to_nginx(fmt::format("requests must first pass '{}'", guard->name));
  if (internal_folder_ != nullptr)
    return left_to_nginx("the backend may answer with X-Accel-Redirect to " + place_of(*internal_folder_));
  return upstream_field(*source, location.regex ? "" : location.path, upstreams_, scope.handling, notes_);
}

Result<> LocationReader::read_block(const Scope& scope, Location& location) {
  const Directive& block = *location.directive;
  Scope limits = scope;
  RLBPF_CHECK(follow_try_files(block, limits));
  RLBPF_CHECK(add_limits(limits, location.outcome));
  const bool is_passed_on =
      std::ranges::any_of(block.block, [](const Directive& d) { return d.name.ends_with("_pass"); });
  if (scope.is_internal || scope.answer != nullptr) {
    location.outcome = {};
  } else if (scope.index != nullptr && !is_passed_on && limits.requests.uses.empty()) {
    unlimited_indexes_.insert(scope.index);
  }
  location.outcome.answer = answer_of(scope, location);
  if (!location.outcome.uses.empty()) {
    has_limits_ = true;
    adopt_real_ip(scope.real_ip, block);
  }
  location.adds_slash =
      !location.regex && location.path.size() > 1 && location.path.ends_with('/') && is_passed_on;

  for (const Directive& directive : block.block) {
    if (directive.name == "location" && !is_named_location(directive))
      RLBPF_CHECK(read_inner(directive, scope, location));
  }
  std::set<std::pair<Location::Kind, std::string_view>> seen;
  for (const Location& inner : location.inner) {
    if (!inner.regex && !seen.emplace(inner.kind, inner.path).second)
      return refuse(*inner.directive, fmt::format("the block has the location '{}' twice", inner.path));
  }
  return {};
}

Result<> LocationReader::read_inner(const Directive& directive, const Scope& outer, Location& parent) {
  const auto words = split_location(directive);
  RLBPF_CHECK(words);
  const auto& [modifier, path] = *words;
  if (parent.kind == Location::Kind::exact) return refuse(directive, "an exact location cannot hold another");
  Location location{.directive = &directive, .path = path, .stops_regexes = modifier == "^~"};
  bool is_usable = true;
  if (modifier.starts_with('~')) {
    location.kind = Location::Kind::regex;
    auto regex = Regex::from_pcre(path, modifier == "~*");
    is_usable = regex.has_value();
    if (regex) location.regex = std::move(*regex);
    if (!regex) notes_.add(directive, "this location is left out: " + regex.error());
  } else if (parent.directive->name == "location" && !path.starts_with(parent.path)) {
    return refuse(directive, fmt::format("the location '{}' is outside '{}'", path, parent.path));
  } else if (modifier == "=") {
    location.kind = Location::Kind::exact;
  }
  const auto scope = outer.enter(directive.block, notes_);
  RLBPF_CHECK(scope);
  RLBPF_CHECK(read_block(*scope, location));
  if (is_usable) parent.inner.push_back(std::move(location));
  return {};
}

// A request is limited once, so where it is sent on to matters only if it has met no limit of that kind yet.
Result<> LocationReader::follow_try_files(const Directive& block, Scope& scope) {
  constexpr int kMostRedirects = 10;  // as in nginx
  const Directive* from = &block;
  for (int i = 0; i < kMostRedirects; ++i) {
    const Directive* try_files = find_directive(*from, "try_files");
    if (try_files == nullptr || try_files->arguments.empty()) break;
    const std::string& last = try_files->arguments.back();
    const auto target = named_.find(last);
    if (target == named_.end()) {
      if (!last.starts_with('=') && scope.requests.uses.empty()) unlimited_redirects_.push_back(try_files);
      break;
    }
    const auto& [directive, named] = target->second;
    if (named.answer != nullptr) break;
    for (const auto kind : {&Scope::requests, &Scope::connections}) {
      if (!(scope.*kind).uses.empty() || (named.*kind).uses.empty()) continue;
      scope.*kind = named.*kind;
      notes_.add(
          *try_files,
          fmt::format("rlbpf cannot tell which files exist, so the limits of {} apply to those too", last));
    }
    from = directive;
  }
  return {};
}

Result<> LocationReader::add_limits(const Scope& scope, Outcome& outcome) {
  for (const LimitSettings* settings : {&scope.requests, &scope.connections}) {
    const bool follows_requests = outcome.status != 0;
    for (const Directive* directive : settings->uses) {
      auto uses = zones_.use(*directive, server_name_);
      RLBPF_CHECK(uses);
      if (outcome.uses.size() + uses->size() > bounds::kLimitsOnRoute) {
        notes_.add(*directive,
                   fmt::format("this is left out: a route has at most {} limits", bounds::kLimitsOnRoute));
        continue;
      }
      for (Use& use : *uses) {
        use.is_dry_run = settings->is_dry_run;
        outcome.uses.push_back(use);
      }
      if (uses->empty() || settings->is_dry_run) continue;
      if (follows_requests) {
        notes_.add(*directive,
                   "a request that this refuses spends nothing of limit_req, where in nginx it does");
        if (settings->status != outcome.status)
          notes_.add(*directive, fmt::format("a route has one status, so this refuses with limit_req's {}",
                                             outcome.status));
      } else {
        outcome.status = settings->status;
      }
    }
  }
  return {};
}

void LocationReader::adopt_real_ip(const RealIp& real_ip, const Directive& where) {
  const std::string own = real_ip.to_yaml(notes_);
  if (client_ip_.empty()) client_ip_ = own;
  if (own.empty() && limited_without_real_ip_ == nullptr) limited_without_real_ip_ = &where;
  if (client_ip_.empty()) return;
  constexpr std::string_view kDiffers = "a policy has one client_ip, which is not what real_ip says here";
  if (limited_without_real_ip_ != nullptr) notes_.add(*limited_without_real_ip_, kDiffers);
  if (own != client_ip_) notes_.add(own.empty() ? where : *real_ip.proxies.front(), kDiffers);
}

}  // namespace rlbpf::nginx
