#pragma once

#include <map>
#include <string>
#include <vector>

#include "nginx/handling.hpp"
#include "nginx/notes.hpp"

// proxy_pass and return as a route's `upstream` and `respond`. Each is empty, with a note, unless it is
// plain.
namespace rlbpf::nginx {

using Upstreams = std::map<std::string, const Directive*>;

std::string upstream_field(const Directive& proxy_pass, const std::string& prefix, const Upstreams& upstreams,
                           const Handling& handling, Notes& notes);
std::string respond_field(const Directive& answer, const std::string& server_name, const Handling& handling,
                          Notes& notes);

int status_of_return(const Directive& answer);
bool is_redirect(int status);

}  // namespace rlbpf::nginx
