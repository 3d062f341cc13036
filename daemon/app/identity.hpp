#pragma once

#include <string>
#include <string_view>

#include "base/clock.hpp"

namespace rlbpf {

// Who this gateway is, whatever it or its host is called.
struct Identity {
  std::string id;
  Nanos made_at = 0;  // on the wall clock
  std::string name;   // for people

  // Makes and stores one if the folder has none. An empty `name` stands for the host's.
  static Identity open(const std::string& state_folder, const std::string& name);

  // "<name>#<id>", for a ban. Gateways without an identity write their host's name alone.
  std::string origin() const { return name + "#" + id; }
};

std::string host_name();
// Empty if the origin has none.
std::string_view id_of_origin(std::string_view origin);
std::string_view name_of_origin(std::string_view origin);

}  // namespace rlbpf
