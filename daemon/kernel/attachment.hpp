#pragma once

#include <string>
#include <vector>

#include "kernel/host.hpp"
#include "kernel/program.hpp"

namespace rlbpf {

// Attaches by a BPF link, which lasts until its last descriptor or pin is gone. On failure errno is set.
Descriptor link_at_tcx(int program, unsigned interface);
// The index of the link's interface; zero once it is detached.
unsigned interface_of(const Descriptor& link);

// One of our programs on one interface. It outlasts the process: its name in the pin folder says all
// that is needed to update or remove it, and those names are the same in every layout version.
class Attachment {
 public:
  enum class Kind { xdp, xdp_generic, tcx, clsact };

  // Never displaces another program. The error is the kernel's reason.
  static Result<Attachment> create(const std::string& folder, Kind kind, const Interface& interface,
                                   const Program& program);
  static Result<std::vector<Attachment>> list(const std::string& folder);
  // Removes the clsact filters that were made from this folder and whose record went with its bpffs.
  static Result<std::size_t> remove_orphans(const std::string& folder);

  Kind kind() const { return kind_; }
  Hook hook() const { return kind_ == Kind::xdp || kind_ == Kind::xdp_generic ? Hook::xdp : Hook::tc; }
  // The name that --attach uses.
  std::string_view hook_name() const;
  std::string_view description() const;
  // False too once the device that it was on is gone, even if another has the same index.
  bool is_on(const Interface& interface) const;
  // In one step: each packet meets the old program or the new.
  Result<> replace_program(const Interface& interface, const Program& program) const;
  // On failure it stays attached and recorded.
  Result<> remove() const;

  bool operator==(const Attachment&) const = default;

 private:
  std::string path() const;
  Result<> create_link(int program) const;
  Result<> create_filter(int program);
  Result<> detach_link() const;
  Result<> detach_filter() const;
  int attach_filter(int program, bool replace) const;

  std::string folder_;
  Kind kind_ = Kind::xdp;
  std::uint64_t network_ = 0;
  unsigned interface_ = 0;
  std::uint32_t priority_ = 0;  // these two name a clsact filter
  std::uint32_t handle_ = 0;
};

}  // namespace rlbpf
