#include "kernel/attachment.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <linux/if_link.h>
#include <net/if.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstdio>
#include <memory>

#include "base/crypto.hpp"
#include "base/files.hpp"
#include "base/text.hpp"
#include "kernel/device.hpp"
#include "kernel/libbpf_options.hpp"

namespace rlbpf {
namespace {

constexpr std::array<std::string_view, 4> kKindNames{"xdp", "generic", "tcx", "clsact"};
// From Linux 6.6, which is newer than the headers.
constexpr int kTcxIngress = 46;
constexpr std::uint32_t kBeforeOthers = 1U << 3;
constexpr std::uint32_t kPrioritiesTried = 16;

struct Ingress : LibbpfOptions<bpf_tc_hook> {
  explicit Ingress(unsigned interface) {
    ifindex = static_cast<int>(interface);
    attach_point = BPF_TC_INGRESS;
  }
};

struct Filter : LibbpfOptions<bpf_tc_opts> {
  Filter(std::uint32_t filter_priority, std::uint32_t filter_handle) {
    priority = filter_priority;
    handle = filter_handle;
  }
};

constexpr std::string_view kMtuAdvice = "if its MTU was raised after attaching, lower it and try again";

// A filter that may outlast its record is found again by the folder's name. Other handles are odd.
std::uint32_t handle_named_after(std::string_view folder) {
  std::uint32_t fnv = 2166136261U;
  for (const unsigned char byte : folder) fnv = (fnv ^ byte) * 16777619U;
  return (fnv & ~1U) | 2;
}

Descriptor make_link(int program, unsigned interface, int type, std::uint32_t flags) {
  LibbpfOptions<bpf_link_create_opts> options;
  options.flags = flags;
  return Descriptor(
      bpf_link_create(program, static_cast<int>(interface), static_cast<bpf_attach_type>(type), &options));
}

Descriptor load_xdp_that_passes_all() {
  const std::array<bpf_insn, 2> code{
      {{.code = BPF_ALU64 | BPF_MOV | BPF_K, .imm = XDP_PASS}, {.code = BPF_JMP | BPF_EXIT}}};
  LibbpfOptions<bpf_prog_load_opts> options;
  options.expected_attach_type = BPF_XDP;
  options.prog_flags = BPF_F_XDP_HAS_FRAGS;
  return Descriptor(
      bpf_prog_load(BPF_PROG_TYPE_XDP, "rlbpf_pass", "GPL", code.data(), code.size(), &options));
}

Failure native_xdp_refusal(unsigned interface, int program, int error) {
  const std::string reason = ask_why_xdp_is_refused(interface, program);
  if (error == EOPNOTSUPP && (reason.empty() || reason.starts_with("Underlying driver does not support")))
    return fail("the driver does not support it");
  return fail("the driver refused it: {}", reason.empty() ? describe_errno(error) : reason);
}

}  // namespace

// First in line: an earlier program that accepts a packet would hide it from ours, which hide nothing.
Descriptor link_at_tcx(int program, unsigned interface) {
  return make_link(program, interface, kTcxIngress, kBeforeOthers);
}

// tcx reports its interface in the same place as XDP.
unsigned interface_of(const Descriptor& link) {
  bpf_link_info info{};
  std::uint32_t size = sizeof info;
  return link && bpf_obj_get_info_by_fd(link.get(), &info, &size) == 0 ? info.xdp.ifindex : 0;
}

std::string Attachment::path() const {
  return fmt::format("{}/{}-{}-{}-{}-{}", folder_, name_of(kind_, kKindNames), network_, interface_,
                     priority_, handle_);
}

std::string_view Attachment::hook_name() const {
  return name_of(kind_, std::array<std::string_view, 4>{"xdp", "xdp-generic", "tc", "tc"});
}

std::string_view Attachment::description() const {
  return name_of(kind_,
                 std::array<std::string_view, 4>{"native XDP", "generic XDP", "TC (tcx)", "TC (clsact)"});
}

Result<std::vector<Attachment>> Attachment::list(const std::string& folder) {
  const auto names = list_folder(folder);
  RLBPF_CHECK(names);
  std::vector<Attachment> found;
  for (const std::string& name : *names) {
    std::string_view rest = name;
    const auto* kind = std::ranges::find(kKindNames, take_until(rest, '-'));
    const auto next_number = [&] { return parse_number<std::uint64_t>(take_until(rest, '-')).value_or(0); };
    if (kind == kKindNames.end()) continue;
    Attachment attachment;
    attachment.folder_ = folder;
    attachment.kind_ = static_cast<Kind>(kind - kKindNames.begin());
    attachment.network_ = next_number();
    attachment.interface_ = next_number();
    attachment.priority_ = next_number();
    attachment.handle_ = next_number();
    if (attachment.path().ends_with("/" + name)) found.push_back(attachment);
  }
  return found;
}

Result<std::size_t> Attachment::remove_orphans(const std::string& folder) {
  const auto recorded = list(folder);
  RLBPF_CHECK(recorded);
  const std::unique_ptr<struct if_nameindex[], void (*)(struct if_nameindex*)> devices(if_nameindex(),
                                                                                       if_freenameindex);
  if (!devices) return fail("cannot list the interfaces: {}", describe_errno());
  Attachment filter;
  filter.folder_ = folder;
  filter.kind_ = Kind::clsact;
  filter.network_ = network_namespace();
  filter.handle_ = handle_named_after(folder);
  std::size_t removed = 0;
  for (std::size_t i = 0; devices[i].if_index != 0; ++i) {
    filter.interface_ = devices[i].if_index;
    for (filter.priority_ = 1; filter.priority_ <= kPrioritiesTried; ++filter.priority_) {
      if (std::ranges::count(*recorded, filter) > 0 || !filter.is_on({.index = filter.interface_})) continue;
      RLBPF_CHECK(filter.detach_filter());
      ++removed;
    }
  }
  return removed;
}

Result<Attachment> Attachment::create(const std::string& folder, Kind kind, const Interface& interface,
                                      const Program& program) {
  Attachment attachment;
  attachment.folder_ = folder;
  attachment.kind_ = kind;
  attachment.network_ = network_namespace();
  attachment.interface_ = interface.index;
  attachment.handle_ = kind == Kind::clsact && pins_end_with_mount_namespace(folder)
                           ? handle_named_after(folder)
                           : static_cast<std::uint32_t>(random_u64()) | 1;
  const auto fd = program.fd(attachment.hook(), interface.framing);
  RLBPF_CHECK(fd);
  RLBPF_CHECK(kind == Kind::clsact ? attachment.create_filter(*fd) : attachment.create_link(*fd));
  return attachment;
}

Result<> Attachment::create_link(int program) const {
  const Descriptor link = kind_ == Kind::tcx
                              ? link_at_tcx(program, interface_)
                              : make_link(program, interface_, BPF_XDP,
                                          kind_ == Kind::xdp ? XDP_FLAGS_DRV_MODE : XDP_FLAGS_SKB_MODE);
  if (!link) {
    if (errno == EBUSY || errno == EEXIST) return fail("another XDP program is attached");
    if (kind_ == Kind::xdp) return native_xdp_refusal(interface_, program, errno);
    return fail("the kernel refused it: {}", describe_errno());
  }
  if (bpf_obj_pin(link.get(), path().c_str()) != 0)
    return fail("cannot pin {}: {}", path(), describe_errno());
  return {};
}

int Attachment::attach_filter(int program, bool replace) const {
  const Ingress hook(interface_);
  Filter filter(priority_, handle_);
  filter.prog_fd = program;
  if (replace) filter.flags = BPF_TC_F_REPLACE;
  return bpf_tc_attach(&hook, &filter);
}

// A filter has no link to pin, so an empty folder records it, made first so that a crash cannot orphan it.
// The qdisc is never removed: that would take other people's filters with it.
Result<> Attachment::create_filter(int program) {
  Ingress hook(interface_);
  int error = bpf_tc_hook_create(&hook);
  if (error != 0 && error != -EEXIST) return fail("cannot add the clsact qdisc: {}", describe_errno(-error));
  // A priority that holds filters of another kind is refused.
  for (priority_ = 1; priority_ <= kPrioritiesTried; ++priority_) {
    RLBPF_CHECK(make_folders(path(), 0700));
    error = attach_filter(program, false);
    if (error == 0) return {};
    rmdir(path().c_str());
  }
  return fail("cannot add a filter: {}", describe_errno(-error));
}

bool Attachment::is_on(const Interface& interface) const {
  if (interface.index != interface_ || network_ != network_namespace()) return false;
  if (kind_ == Kind::clsact) {
    const Ingress hook(interface_);
    Filter filter(priority_, handle_);
    return bpf_tc_query(&hook, &filter) == 0;
  }
  return interface_of(Descriptor(bpf_obj_get(path().c_str()))) == interface_;
}

Result<> Attachment::replace_program(const Interface& interface, const Program& program) const {
  const auto fd = program.fd(hook(), interface.framing);
  RLBPF_CHECK(fd);
  int error = 0;
  if (kind_ == Kind::clsact) {
    error = attach_filter(*fd, true);
  } else {
    const Descriptor link(bpf_obj_get(path().c_str()));
    error = link ? bpf_link_update(link.get(), *fd, nullptr) : -errno;
  }
  if (error != 0 && kind_ == Kind::xdp) {
    return fail("cannot replace the program on {}: {}; {}", interface.name, describe_errno(-error),
                kMtuAdvice);
  }
  if (error != 0) return fail("cannot replace the program on {}: {}", interface.name, describe_errno(-error));
  return {};
}

// Unpinning alone would detach it some time later.
Result<> Attachment::detach_link() const {
  const Descriptor link(bpf_obj_get(path().c_str()));
  if (!link && errno != ENOENT) return fail("cannot open {}: {}", path(), describe_errno());
  if (interface_of(link) == 0) return {};
  // If a driver refuses a removal, the kernel reports success and forgets the program, which runs on.
  // The same driver refuses a replacement, and that is reported.
  if (const Descriptor harmless = kind_ == Kind::xdp ? load_xdp_that_passes_all() : Descriptor()) {
    if (const int error = bpf_link_update(link.get(), harmless.get(), nullptr);
        error != 0 && error != -ENOLINK) {
      return fail("the driver of interface {} refuses to give up {}, which goes on enforcing: {}; {}",
                  interface_, path(), describe_errno(-error), kMtuAdvice);
    }
  }
  if (bpf_link_detach(link.get()) != 0) return fail("cannot detach {}: {}", path(), describe_errno());
  return {};
}

Result<> Attachment::detach_filter() const {
  const Ingress hook(interface_);
  const Filter filter(priority_, handle_);
  if (const int error = bpf_tc_detach(&hook, &filter))
    return fail("cannot remove the filter {}: {}", path(), describe_errno(-error));
  return {};
}

Result<> Attachment::remove() const {
  if (kind_ != Kind::clsact) {
    RLBPF_CHECK(detach_link());
  } else if (network_ != network_namespace()) {
    return fail(
        "{} is a filter in another network namespace; run 'rlbpf detach' there, or remove that folder if the "
        "namespace is gone",
        path());
  } else if (is_on({.index = interface_})) {
    RLBPF_CHECK(detach_filter());
  }
  if (std::remove(path().c_str()) != 0) return fail("cannot remove {}: {}", path(), describe_errno());
  return {};
}

}  // namespace rlbpf
