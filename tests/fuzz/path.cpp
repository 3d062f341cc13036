#include "fuzz/target.hpp"
#include "limiter/credentials.hpp"
#include "limiter/field_readings.hpp"
#include "limiter/route_finder.hpp"
#include "policy/normalise.hpp"

void rlbpf::fuzz(std::string_view input) {
  std::string path;
  normalise_path("/" + std::string(input), path);
  require(path.starts_with('/') && !path.contains("//") && !(path + "/").contains("/../") &&
          !(path + "/").contains("/./"));
  require(path_matches(path, path));

  static const std::vector<Route> kRoutes{
      {.match = {.path_kind = RouteMatch::PathKind::prefix, .paths = {"/A/"}}}};
  static const RouteFinder kFinder(kRoutes);
  MatchedRoutes found;
  kFinder.find({.method = "GET", .path = "/" + std::string(input)}, found);
  require(!path.starts_with("/A/") || found.own != nullptr);

  const auto decode_further = [](const FieldValue& field) {
    for (const std::string& form : canonical_basic_credentials(field.text))
      require(canonical_basic_credentials(form).size() <= 1);
    canonical_tokens(field.text);
  };
  for_each_parameter(input, "a", decode_further);
  for_each_cookie(input, "a", decode_further);

  std::string host;
  if (normalise_host(input, host)) require(host.find_first_of(" /\r\n{}ABZ") == std::string::npos);
}
