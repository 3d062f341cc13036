#include "limiter/path_keys.hpp"

#include <algorithm>
#include <string>
#include <vector>

#include "base/encoding.hpp"
#include "limiter/path_syntax.hpp"
#include "policy/key_spelling.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

ReadingKinds readings_of(const KeySource& source) {
  return source.route != nullptr ? source.route->path_readings : reading::kOptional;
}

// The reading by which the route was met, and what each kind of server makes of the path's segments.
std::vector<std::string> paths_of(const KeySource& source) {
  std::vector<std::string> paths(1);
  normalise_path(source.request.path, paths.front());
  if (source.routes != nullptr) {
    const auto other = std::ranges::find(source.routes->others, source.route, &OtherRoute::route);
    if (other != source.routes->others.end()) paths.push_back(other->path);
  }
  const ReadingKinds kinds = readings_of(source);
  for_each_parse(source.request.path, (kinds & reading::kParameters) != 0, [&](PathParse parse) {
    if ((kinds != 0 || parse.kinds == reading::kSegments) && std::ranges::count(paths, parse.path) == 0)
      paths.push_back(std::move(parse.path));
    return true;
  });
  return paths;
}

std::string_view without_last_slash(std::string_view path) {
  return path.substr(0, path.size() - (path.ends_with('/') ? 1 : 0));
}

// Empty if `path` does not fit `pattern`. Letter case and a last slash were the router's to judge.
std::string_view segment_for(std::string_view name, std::string_view pattern, std::string_view path,
                             ReadingKinds kinds) {
  pattern = without_last_slash(pattern);
  path = without_last_slash(path);
  std::string_view found;
  while (!pattern.empty() && !path.empty()) {
    const std::string_view wanted = take_until(pattern, '/');
    std::string_view segment = take_until(path, '/');
    // Rails reads "acme.json" as "acme" in a format, and has no route for a name with more dots.
    const bool has_format = path.empty() && (kinds & reading::kSuffix) != 0 && !segment.starts_with('.') &&
                            !wanted.contains('.') && std::ranges::count(segment, '.') == 1;
    if (has_format) segment = segment.substr(0, segment.find('.'));
    if (!wanted.starts_with(':') && case_folded(wanted) != case_folded(segment)) return {};
    if (wanted.starts_with(':') && wanted.substr(1) == name) found = segment;
  }
  return pattern.empty() && path.empty() ? found : std::string_view();
}

}  // namespace

void for_each_path_key(const KeySource& source, VisitKeyText visit) {
  for (const std::string& path : paths_of(source)) visit(path_as_key(path, readings_of(source)));
}

void for_each_path_parameter(const KeySource& source, std::string_view name, VisitKeyText visit) {
  if (source.route == nullptr) return;
  for (const std::string& path : paths_of(source)) {
    for (const std::string& pattern : source.route->match.paths) {
      const std::string_view segment = segment_for(name, pattern, path, readings_of(source));
      if (!segment.empty()) visit(segment_as_key(segment));
    }
  }
}

}  // namespace rlbpf
