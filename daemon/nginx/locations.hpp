#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "nginx/answers.hpp"
#include "nginx/route.hpp"
#include "nginx/scope.hpp"

namespace rlbpf::nginx {

// A location, or a server as the outermost one.
struct Location {
  enum class Kind { prefix, exact, regex };
  const Directive* directive = nullptr;
  Kind kind = Kind::prefix;
  std::string path = "/";
  std::optional<Regex> regex;
  bool stops_regexes = false;  // ^~
  bool adds_slash = false;     // nginx redirects the path without its last slash
  Outcome outcome;
  std::vector<Location> inner;

  std::string origin() const;
};

// Reads each server's locations, with what becomes of a request in each.
class LocationReader {
 public:
  LocationReader(Zones& zones, Upstreams upstreams, Notes& notes)
      : zones_(zones), upstreams_(std::move(upstreams)), notes_(notes) {}

  // `lost_name` is a server_name that is left out, and whose requests therefore get this server's routes.
  Result<Location> read_server(const Directive& server, const Scope& http, const Directive* lost_name);
  // A policy has one `client_ip`: that of the first limited location with any.
  const std::string& client_ip() const { return client_ip_; }

 private:
  Result<> read_block(const Scope& scope, Location& location);
  std::string answer_of(const Scope& scope, const Location& location);
  void note_limited_indexes(const Location& server);
  Result<> read_inner(const Directive& directive, const Scope& outer, Location& parent);
  Result<> follow_try_files(const Directive& block, Scope& scope);
  Result<> add_limits(const Scope& scope, Outcome& outcome);
  void adopt_real_ip(const RealIp& real_ip, const Directive& where);

  Zones& zones_;
  Upstreams upstreams_;
  Notes& notes_;
  std::string client_ip_;
  const Directive* limited_without_real_ip_ = nullptr;
  // Of the server that is being read.
  std::string server_name_;
  std::map<std::string, std::pair<const Directive*, Scope>> named_;
  std::vector<const Directive*> unlimited_redirects_;
  std::set<const Directive*> unlimited_indexes_;
  bool has_limits_ = false;
  const Directive* lost_name_ = nullptr;
  const Directive* lost_location_ = nullptr;
  const Directive* internal_folder_ = nullptr;
};

// nginx's search among a server's locations, as routes in order. Each takes one from `budget`.
Result<PathRoutes> routes_of(const Location& server, std::size_t& budget, Notes& notes);
// Drops the routes that change nothing, and merges neighbours that do the same.
PathRoutes simplified(PathRoutes routes);

}  // namespace rlbpf::nginx
