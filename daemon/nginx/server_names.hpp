#pragma once

#include <map>
#include <string>
#include <vector>

#include "nginx/servers.hpp"

namespace rlbpf::nginx {

// The index of the server that answers, by scheme.
using ServerByScheme = std::map<std::string, std::size_t>;

// Who answers for each host. Ports are told apart only as far as their schemes differ.
struct ServerNames {
  std::map<std::string, ServerByScheme> by_host;  // names, and wildcards such as *.example.com
  ServerByScheme defaults;                        // has each scheme in use
  // For a default server, a server_name of another that is left out, and whose requests it therefore gets.
  std::map<std::size_t, const Directive*> lost_names;
};

ServerNames read_server_names(const std::vector<Server>& servers, Notes& notes);

}  // namespace rlbpf::nginx
