#include "app/ban_file.hpp"

#include <unistd.h>

#include "app/state_file.hpp"
#include "rlbpf/state.pb.h"

namespace rlbpf {

Result<BanFile> BanFile::read(const std::string& path, Instant now) {
  v1::StoredBans stored;
  if (access(path.c_str(), F_OK) == 0) RLBPF_CHECK(read_state_file(path, stored));
  const auto steady = [&](std::uint64_t wall) { return static_cast<Nanos>(wall) - now.wall + now.steady; };
  BanFile file;
  for (const v1::StoredBans::Ban& each : stored.bans()) {
    if (const auto prefix = Prefix::parse(each.prefix())) {
      file.bans.push_back({*prefix, steady(each.until_unix_nanos()), static_cast<Nanos>(each.length_nanos()),
                           "", each.reason(), each.origin()});
    }
  }
  for (const v1::StoredBans::Removal& each : stored.removals()) {
    if (const auto prefix = Prefix::parse(each.prefix()))
      file.removals[*prefix] = {steady(each.at_unix_nanos()), steady(each.needed_until_unix_nanos())};
  }
  return file;
}

Result<> BanFile::write(const std::string& path, Instant now) const {
  const auto wall = [&](Nanos steady) { return steady - now.steady + now.wall; };
  v1::StoredBans stored;
  for (const Ban& ban : bans) {
    v1::StoredBans::Ban& each = *stored.add_bans();
    each.set_prefix(ban.prefix.to_string());
    each.set_until_unix_nanos(wall(ban.until));
    each.set_length_nanos(ban.length);
    each.set_reason(ban.reason);
    each.set_origin(ban.origin);
  }
  for (const auto& [prefix, removal] : removals) {
    v1::StoredBans::Removal& each = *stored.add_removals();
    each.set_prefix(prefix.to_string());
    each.set_at_unix_nanos(wall(removal.at));
    each.set_needed_until_unix_nanos(wall(removal.needed_until));
  }
  return write_state_file(path, stored);
}

}  // namespace rlbpf
