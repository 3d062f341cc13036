#include "kernel/entrance_table.hpp"

#include <bpf/bpf.h>

#include <cstring>

#include "kernel/libbpf_options.hpp"
#include "rlbpf/kernel_layout.h"

namespace rlbpf {
namespace {

// The digit is the version of its layout.
constexpr const char* kEntrancesPin = "/ban_entrances1";

rlbpf_entrance entrance_key(const Endpoint& endpoint) {
  rlbpf_entrance key{.port = endpoint.port};
  std::memcpy(&key.address, endpoint.address.bytes().data(), sizeof key.address);
  return key;
}

}  // namespace

Result<EntranceTable> EntranceTable::create() {
  LibbpfOptions<bpf_map_create_opts> options;
  options.map_flags = BPF_F_NO_PREALLOC;
  EntranceTable table;
  table.map_ = Descriptor(bpf_map_create(BPF_MAP_TYPE_HASH, "rlbpf_entrances", sizeof(rlbpf_entrance),
                                         sizeof(__u32), RLBPF_MOST_ENTRANCES, &options));
  if (!table.map_) return fail("cannot create the kernel's table of listeners: {}", describe_errno());
  return table;
}

Result<EntranceTable> EntranceTable::open_pinned(const std::string& folder) {
  const std::string path = folder + kEntrancesPin;
  EntranceTable pinned;
  pinned.map_ = Descriptor(bpf_obj_get(path.c_str()));
  if (pinned.map_) return pinned;
  auto table = create();
  if (table && bpf_obj_pin(table->fd(), path.c_str()) != 0)
    return fail("cannot pin the kernel's table of listeners in {}: {}", folder, describe_errno());
  return table;
}

void EntranceTable::unpin(const std::string& folder) { unlink((folder + kEntrancesPin).c_str()); }

std::vector<EntranceTable::Entry> EntranceTable::load() const {
  std::vector<Entry> entries;
  rlbpf_entrance key{};
  for (int error = bpf_map_get_next_key(fd(), nullptr, &key); error == 0;
       error = bpf_map_get_next_key(fd(), &key, &key)) {
    __u32 is_learned = 0;
    if (bpf_map_lookup_elem(fd(), &key, &is_learned) != 0) continue;
    const Address address = Address::from_bytes(&key.address, sizeof key.address);
    entries.push_back({{address, static_cast<std::uint16_t>(key.port)}, is_learned != 0});
  }
  return entries;
}

Result<> EntranceTable::put(const Entry& entry) {
  const rlbpf_entrance key = entrance_key(entry.endpoint);
  const __u32 is_learned = entry.is_learned ? 1 : 0;
  if (bpf_map_update_elem(fd(), &key, &is_learned, BPF_ANY) == 0) return {};
  return fail("{}", errno == E2BIG ? "the kernel's table of listeners is full" : describe_errno());
}

void EntranceTable::remove(const Endpoint& endpoint) {
  const rlbpf_entrance key = entrance_key(endpoint);
  bpf_map_delete_elem(fd(), &key);
}

}  // namespace rlbpf
