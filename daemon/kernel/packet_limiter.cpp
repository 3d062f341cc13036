#include "kernel/packet_limiter.hpp"

#include <algorithm>

#include "base/files.hpp"
#include "base/log.hpp"

namespace rlbpf {
namespace {

using Kind = Attachment::Kind;

// In order of preference. Generic XDP is no fallback, as it turns GRO off.
std::vector<Kind> kinds_for(AttachMode mode) {
  switch (mode) {
    case AttachMode::xdp: return {Kind::xdp};
    case AttachMode::xdp_generic: return {Kind::xdp_generic};
    case AttachMode::tc: return {Kind::tcx, Kind::clsact};
    default: return {Kind::xdp, Kind::tcx, Kind::clsact};
  }
}

Result<Attachment> attach_first_of(const std::vector<Kind>& kinds, const std::string& folder,
                                   const Interface& interface, const Program& program,
                                   std::string& why_not_xdp) {
  Result<Attachment> attachment = fail("no hook was tried");
  for (const Kind kind : kinds) {
    attachment = Attachment::create(folder, kind, interface, program);
    if (attachment) break;
    if (kind == Kind::xdp) why_not_xdp = attachment.error();
  }
  return attachment;
}

void report(InterfaceStatus& status, InterfaceStatus next) {
  if (status == next) return;
  if (next.attached) {
    log::info("attached to {}: {}", next.interface, next.detail);
  } else {
    log::warning("not attached to {}: {}", next.interface, next.detail);
  }
  status = std::move(next);
}

}  // namespace

PacketLimiter::PacketLimiter(KernelOptions options, Descriptor lock, Ledger ledger)
    : options_(std::move(options)), lock_(std::move(lock)), ledger_(std::move(ledger)) {
  for (const std::string& name : options_.interfaces) status_.push_back({.interface = name});
}

Result<std::unique_ptr<PacketLimiter>> PacketLimiter::open(KernelOptions options, Descriptor inherited) {
  RLBPF_CHECK(check_capabilities());
  RLBPF_CHECK(prepare_pin_folder(options.pin_folder));
  auto lock = inherited ? std::move(inherited) : lock_pin_folder(options.pin_folder);
  RLBPF_CHECK(lock);
  auto ledger = Ledger::open_pinned(options.pin_folder, options.most_sources);
  RLBPF_CHECK(ledger);
  return std::unique_ptr<PacketLimiter>(
      new PacketLimiter(std::move(options), std::move(*lock), std::move(*ledger)));
}

Result<std::size_t> PacketLimiter::detach(const std::string& pin_folder) {
  const auto pinned = Attachment::list(pin_folder);
  RLBPF_CHECK(pinned);
  if (!is_folder(pin_folder)) return 0;
  if (!is_on_bpffs(pin_folder))
    return fail("{} is not on bpffs, so it is no pin folder; give the daemon's --pin-dir", pin_folder);
  const auto lock = lock_pin_folder(pin_folder);
  RLBPF_CHECK(lock);
  for (const Attachment& attachment : *pinned) RLBPF_CHECK(attachment.remove());
  RLBPF_CHECK(Ledger::unpin(pin_folder));
  BanTable::unpin(pin_folder);
  rmdir(pin_folder.c_str());
  return pinned->size();
}

Result<Program> PacketLimiter::prepare(const Policy& policy, const std::vector<Prefix>& exempt) const {
  auto program = Program::load(
      compile_image(policy, exempt, ledger_.header(), KernelTraits::of_host(), steady_now()), ledger_);
  RLBPF_CHECK(program);
  std::unique_lock lock(mutex_);
  const auto in_use = program_ ? program_->verified() : std::vector<std::pair<Hook, Framing>>();
  lock.unlock();
  for (const auto& [hook, framing] : in_use) RLBPF_CHECK(program->fd(hook, framing));
  return program;
}

Result<> PacketLimiter::activate(Program program) {
  const std::lock_guard lock(mutex_);
  if (auto switched = reconcile(program, true); !switched) {
    if (program_) {
      if (const auto restored = reconcile(*program_, true); !restored) log::error("{}", restored.error());
    }
    return switched;
  }
  if (previous_) previous_->add_counts_to(retired_);
  std::erase_if(retired_.rules, [&](const auto& rule) { return !program.has_rule(rule.first); });
  previous_ = std::exchange(program_, std::move(program));
  return {};
}

void PacketLimiter::follow_interfaces() {
  const std::lock_guard lock(mutex_);
  if (!program_) return;
  if (const auto followed = reconcile(*program_, false); !followed) log::error("{}", followed.error());
}

Result<> PacketLimiter::reconcile(const Program& program, bool replace) {
  auto unwanted = Attachment::list(options_.pin_folder);
  RLBPF_CHECK(unwanted);
  const std::vector<Kind> kinds = kinds_for(options_.attach);
  const bool starting = !program_;
  bool is_sure = true;
  for (InterfaceStatus& status : status_) {
    const auto interface = find_interface(status.interface);
    if (!interface && starting) return Failure(interface.error());
    is_sure &= interface.has_value();
    if (!interface || !*interface) {
      report(
          status,
          {status.interface, false, {}, interface ? "no such interface; waiting for it" : interface.error()});
      continue;
    }
    const auto kept = std::ranges::find_if(*unwanted, [&](const Attachment& attachment) {
      return std::ranges::count(kinds, attachment.kind()) > 0 && attachment.is_on(**interface);
    });
    if (kept != unwanted->end()) {
      if (replace || !status.attached) {
        const auto replaced = kept->replace_program(**interface, program);
        if (!replaced && kept->is_on(**interface)) return Failure(replaced.error());
      }
      if (!status.attached) {
        report(status, {status.interface, true, std::string(kept->hook_name()),
                        fmt::format("{}, taken over in place", kept->description())});
      }
      unwanted->erase(kept);
      continue;
    }
    std::string detail;
    const auto attachment = attach(**interface, program, *unwanted, detail);
    if (!attachment && starting) return fail("cannot attach to {}: {}", status.interface, detail);
    is_sure &= attachment.has_value();
    status.attached = false;
    report(status, {status.interface, attachment.has_value(),
                    attachment ? std::string(attachment->hook_name()) : "", detail});
  }
  // After a passing fault, such as a lack of descriptors, what seems unwanted may be the working program.
  if (!is_sure) return {};
  // Last, so that a change of hook leaves no gap.
  for (const Attachment& attachment : *unwanted) {
    if (const auto removed = attachment.remove(); !removed && starting) log::warning("{}", removed.error());
  }
  return {};
}

Result<Attachment> PacketLimiter::attach(const Interface& interface, const Program& program,
                                         std::vector<Attachment>& pinned, std::string& detail) const {
  std::string why_not_xdp;
  const auto other_xdp = std::ranges::find_if(pinned, [&](const Attachment& attachment) {
    return attachment.hook() == Hook::xdp && attachment.is_on(interface);
  });
  // Native and generic XDP exclude each other, so TC stands in while one gives way to the other.
  if (other_xdp != pinned.end() && options_.attach != AttachMode::tc) {
    const auto stand_in =
        attach_first_of(kinds_for(AttachMode::tc), options_.pin_folder, interface, program, why_not_xdp);
    if (stand_in && other_xdp->remove()) *other_xdp = *stand_in;
  }
  auto attachment =
      attach_first_of(kinds_for(options_.attach), options_.pin_folder, interface, program, why_not_xdp);
  if (!attachment) {
    const bool xdp_only = options_.attach == AttachMode::xdp || options_.attach == AttachMode::xdp_generic;
    detail = attachment.error() + (xdp_only ? "; '--attach auto' would use TC" : "");
  } else if (why_not_xdp.empty()) {
    detail = attachment->description();
  } else {
    detail = fmt::format("{}; not native XDP, because {}", attachment->description(), why_not_xdp);
  }
  return attachment;
}

void PacketLimiter::read_samples(SampleCursor& cursor,
                                 const std::function<void(const PacketSample&)>& take) const {
  const std::lock_guard lock(mutex_);
  if (program_) program_->read_samples(cursor, take);
}

void PacketLimiter::take_usage(const std::function<void(const BucketUsage&)>& take) const {
  const std::unique_lock lock(mutex_, std::try_to_lock);
  if (lock && program_) program_->take_usage(take);
}

std::vector<InterfaceStatus> PacketLimiter::status() const {
  const std::lock_guard lock(mutex_);
  return status_;
}

PacketTotals PacketLimiter::totals() const {
  const std::lock_guard lock(mutex_);
  PacketTotals totals = retired_;
  if (previous_) previous_->add_counts_to(totals);
  if (program_) program_->add_counts_to(totals);
  std::erase_if(totals.rules, [&](const auto& rule) { return !program_->has_rule(rule.first); });
  return totals;
}

}  // namespace rlbpf
