#include "app/identity.hpp"

#include <unistd.h>

#include <climits>

#include "app/state_file.hpp"
#include "base/crypto.hpp"
#include "base/log.hpp"
#include "base/text.hpp"
#include "rlbpf/fleet.pb.h"

namespace rlbpf {
namespace {

constexpr std::size_t kIdDigits = 16;
// With the id, it must fit in what readers of the ban log keep of an origin.
constexpr std::size_t kLongestName = 100;

bool is_gateway_id(std::string_view text) {
  return text.size() == kIdDigits && text.find_first_not_of("0123456789abcdef") == std::string_view::npos;
}

Result<v1::StoredIdentity> read_identity(const std::string& path) {
  v1::StoredIdentity stored;
  RLBPF_CHECK(read_state_file(path, stored));
  if (!is_gateway_id(stored.id())) return fail("{} is damaged", path);
  return stored;
}

v1::StoredIdentity read_or_make_identity(const std::string& path) {
  if (access(path.c_str(), F_OK) == 0) {
    const auto stored = read_identity(path);
    if (stored) return *stored;
    log::error("{}; it is kept as {}.unread, and this gateway takes a new identity", stored.error(), path);
    std::rename(path.c_str(), (path + ".unread").c_str());
  }
  v1::StoredIdentity made;
  made.set_id(fmt::format("{:016x}", random_u64()));
  made.set_made_at_unix_nanos(wall_now());
  if (const auto written = write_state_file(path, made); !written)
    log::error("this gateway's identity will not survive a restart: {}", written.error());
  return made;
}

}  // namespace

Identity Identity::open(const std::string& state_folder, const std::string& name) {
  const v1::StoredIdentity stored = read_or_make_identity(state_folder + "/identity");
  return {stored.id(), static_cast<Nanos>(stored.made_at_unix_nanos()),
          name.empty() ? host_name() : printable(name).substr(0, kLongestName)};
}

std::string host_name() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  gethostname(name.data(), HOST_NAME_MAX);
  return printable(name.data());
}

std::string_view id_of_origin(std::string_view origin) {
  const std::size_t mark = origin.rfind('#');
  return mark != std::string_view::npos && is_gateway_id(origin.substr(mark + 1)) ? origin.substr(mark + 1)
                                                                                  : "";
}

std::string_view name_of_origin(std::string_view origin) {
  return id_of_origin(origin).empty() ? origin : origin.substr(0, origin.size() - kIdDigits - 1);
}

}  // namespace rlbpf
