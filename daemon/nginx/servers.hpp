#pragma once

#include <vector>

#include "nginx/route.hpp"

namespace rlbpf::nginx {

struct ServerNames;

struct Server {
  const Directive* directive = nullptr;
  PathRoutes routes;
};

// nginx's choice of a server, as sites in order, without those that a later one stands in for.
std::vector<Site> sites_of(const std::vector<Server>& servers, ServerNames names, Notes& notes);

}  // namespace rlbpf::nginx
