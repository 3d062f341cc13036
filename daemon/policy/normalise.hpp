#pragma once

#include <string>
#include <string_view>

// One spelling for each host and path, used for policies and requests alike.
namespace rlbpf {

// Decodes %XX once, and resolves dot segments and doubled slashes. A trailing slash stays.
void normalise_path(std::string_view path, std::string& out);
// Drops the port, brackets, trailing dots and case. False if `authority` is not a host.
bool normalise_host(std::string_view authority, std::string& out);
// An Authorization value. Servers take its scheme in any case, with any amount of space after it.
std::string normalise_credentials(std::string_view value);
// The "k" of "Bearer k", whatever the scheme. A single word stays as it is.
std::string_view without_scheme(std::string_view credentials);

// A Content-Type without its parameters.
std::string_view media_type(std::string_view content_type);

}  // namespace rlbpf
