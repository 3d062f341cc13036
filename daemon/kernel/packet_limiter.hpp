#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "base/atomic_pointer.hpp"
#include "kernel/attachment.hpp"
#include "kernel/capture.hpp"
#include "kernel/cookie_stage.hpp"
#include "kernel/ledger.hpp"
#include "kernel/program.hpp"

namespace rlbpf {

struct PlannedInterface;

enum class AttachMode { automatic, xdp, xdp_generic, tc };

struct KernelOptions {
  std::vector<std::string> interfaces;
  AttachMode attach = AttachMode::automatic;
  std::string pin_folder;
  std::size_t most_sources = 0;
};

struct InterfaceStatus {
  std::string interface;
  bool attached = false;
  std::string hook;
  std::string detail;

  bool operator==(const InterfaceStatus&) const = default;
};

// Keeps the programs of the policy in force on the wanted interfaces. Safe from any thread.
// Destroying it leaves them attached.
class PacketLimiter {
 public:
  static Result<std::unique_ptr<PacketLimiter>> open(KernelOptions options, Descriptor inherited = {});
  // The lock on the pin folder. A daemon that takes over passes it to open().
  const Descriptor& lock() const { return lock_; }
  // Removes a pin folder's programs and state, and says how many programs there were.
  static Result<std::size_t> detach(const std::string& pin_folder);

  // Loads a policy without yet enforcing it.
  Result<Program> prepare(const Policy& policy, const std::vector<Prefix>& exempt) const;
  // On failure the previous program stays in force everywhere.
  Result<> activate(Program program);
  // Attaches where a program is missing, and tries native XDP again on a link that has changed.
  void follow_interfaces();
  // For the last daemon's exit. False if the programs will not outlast this mount namespace.
  bool leave_enforcing();

  std::vector<InterfaceStatus> status() const;
  PacketTotals totals() const;
  CookieStatus cookie_status(const std::string& interface) const;
  CookieTotals cookie_totals() const;
  void read_samples(SampleCursor& cursor, const std::function<void(const PacketSample&)>& take) const;

  // Programs that are prepared from now on copy what they drop to `capture`. Null ends that.
  void set_capture(std::shared_ptr<const Capture> capture) { capture_ = std::move(capture); }
  bool is_capturing() const;
  // Frees the ring that a replaced program still holds. Call it once no packet is left in that program.
  void release_capture();
  std::vector<std::string> dropping_rules() const;

  // Unlike the rest of this class, the table is not safe from several threads.
  BanTable& bans() { return ledger_.bans(); }

  // These two are for one thread, and never wait for an apply.
  void take_usage(const std::function<void(const BucketUsage&)>& take) const;
  void raise_debt(std::uint64_t bucket, Nanos full_at);

 private:
  // What was last seen of one wanted interface.
  struct InterfaceState {
    unsigned attached_index = 0;  // of the device that has a program under this name
    std::string xdp_refused_under;
    bool was_empty_bond = false;
    std::string blind_spot;
  };

  PacketLimiter(KernelOptions options, Descriptor lock, Ledger ledger);

  // `replace` also puts the program in the place of what is already attached.
  Result<> reconcile(const Program& program, bool replace);
  // These two remove from `unwanted` the attachments that stay. keep() is false if the interface has none.
  Result<bool> keep(std::size_t place, const PlannedInterface& planned, const Program& program, bool replace,
                    std::vector<Attachment>& unwanted);
  Result<> attach(std::size_t place, const PlannedInterface& planned, const Program& program,
                  std::vector<Attachment>& unwanted);
  Result<Attachment> try_native_xdp(std::size_t place, const PlannedInterface& planned,
                                    const Program& program);
  void report_attached(std::size_t place, const Attachment& attachment, std::string_view remark);
  void report_overlaps(const std::vector<PlannedInterface>& plan);
  void place_cookie_stage();

  const KernelOptions options_;
  const Descriptor lock_;
  Ledger ledger_;
  mutable std::mutex mutex_;
  std::optional<Program> program_;
  std::optional<Program> previous_;  // packets may still be passing through it
  CookieStage cookies_;
  AtomicPointer<const Capture> capture_;
  PacketTotals retired_;
  std::vector<InterfaceStatus> status_;
  std::vector<InterfaceState> interface_states_;  // in the same order
  std::string last_fault_;
};

}  // namespace rlbpf
