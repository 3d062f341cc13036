#include "kernel/packet_limiter.hpp"

#include <algorithm>

#include "base/files.hpp"
#include "base/log.hpp"
#include "base/text.hpp"
#include "kernel/interface_plan.hpp"
#include "kernel/kernel_clock.hpp"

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

Result<Attachment> attach_at_tc(const std::string& folder, const Interface& interface,
                                const Program& program) {
  auto attachment = Attachment::create(folder, Kind::tcx, interface, program);
  return attachment ? attachment : Attachment::create(folder, Kind::clsact, interface, program);
}

// Tries them all, whatever fails.
Result<> remove_attachments(const std::vector<Attachment>& attachments) {
  std::vector<std::string> faults;
  for (const Attachment& attachment : attachments) {
    if (const auto removed = attachment.remove(); !removed) faults.push_back(removed.error());
  }
  return faults.empty() ? Result<>() : Failure(join(faults, "; "));
}

std::string conditions_of(const PlannedInterface& planned) {
  std::string conditions = xdp_conditions(planned.device);
  if (planned.device.is_bond()) {
    for (const Device& member : planned.members) conditions += xdp_conditions(member);
  }
  return conditions;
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
  interface_states_.resize(status_.size());
}

Result<std::unique_ptr<PacketLimiter>> PacketLimiter::open(KernelOptions options, Descriptor inherited) {
  RLBPF_CHECK(check_capabilities());
  RLBPF_CHECK(prepare_pin_folder(options.pin_folder));
  if (pins_end_with_mount_namespace(options.pin_folder)) {
    log::warning(
        "only this mount namespace holds the bpffs of {}, so enforcement ends with it; to outlast the "
        "daemon, give a --pin-dir on a bpffs mounted outside",
        options.pin_folder);
  }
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
  if (!is_folder(pin_folder)) return Attachment::remove_orphans(pin_folder);
  if (!is_on_bpffs(pin_folder))
    return fail("{} is not on bpffs, so it is no pin folder; give the daemon's --pin-dir", pin_folder);
  const auto lock = lock_pin_folder(pin_folder);
  RLBPF_CHECK(lock);
  RLBPF_CHECK(remove_attachments(*pinned));
  const auto orphans = Attachment::remove_orphans(pin_folder);
  RLBPF_CHECK(orphans);
  RLBPF_CHECK(Ledger::unpin(pin_folder));
  BanTable::unpin(pin_folder);
  rmdir(pin_folder.c_str());
  return pinned->size() + *orphans;
}

Result<Program> PacketLimiter::prepare(const Policy& policy, const std::vector<Prefix>& exempt) const {
  const KernelImage image =
      compile_image(policy, exempt, ledger_.header(), KernelTraits::of_host(), to_kernel_time(steady_now()));
  image.config->syn_cookies = CookieStage::is_wanted_by(policy);
  const std::shared_ptr<const Capture> capture = capture_.load();
  image.config->capturing = capture != nullptr;
  auto program = Program::load(image, ledger_, Program::embedded_object(), capture.get());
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
  place_cookie_stage();
  return {};
}

void PacketLimiter::place_cookie_stage() {
  std::vector<CookieStage::Target> targets;
  for (std::size_t place = 0; place < status_.size(); ++place) {
    if (interface_states_[place].attached_index != 0)
      targets.push_back({status_[place].interface, status_[place].hook == "xdp"});
  }
  cookies_.follow(*program_, targets);
}

CookieStatus PacketLimiter::cookie_status(const std::string& interface) const {
  const std::lock_guard lock(mutex_);
  return cookies_.status(interface);
}

CookieTotals PacketLimiter::cookie_totals() const {
  const std::lock_guard lock(mutex_);
  return cookies_.totals();
}

void PacketLimiter::follow_interfaces() {
  const std::lock_guard lock(mutex_);
  if (!program_) return;
  const auto followed = reconcile(*program_, false);
  const std::string fault = followed ? "" : followed.error();
  if (std::exchange(last_fault_, fault) != fault && !followed) log::error("{}", fault);
  place_cookie_stage();
}

bool PacketLimiter::leave_enforcing() {
  const std::lock_guard lock(mutex_);
  if (!pins_end_with_mount_namespace(options_.pin_folder)) return true;
  // A link goes with its pin, but a filter would stay with no record of it.
  auto filters = Attachment::list(options_.pin_folder);
  if (filters) std::erase_if(*filters, [](const Attachment& each) { return each.kind() != Kind::clsact; });
  if (const auto removed = filters ? remove_attachments(*filters) : Failure(filters.error()); !removed)
    log::error("{}", removed.error());
  return false;
}

Result<> PacketLimiter::reconcile(const Program& program, bool replace) {
  auto unwanted = Attachment::list(options_.pin_folder);
  RLBPF_CHECK(unwanted);
  const std::vector<PlannedInterface> plan = plan_interfaces(options_.interfaces);
  const bool starting = !program_;
  bool is_sure = true;
  for (std::size_t place = 0; place < plan.size(); ++place) {
    const PlannedInterface& planned = plan[place];
    InterfaceStatus& status = status_[place];
    const auto report_unattached = [&](std::string why) {
      interface_states_[place].attached_index = 0;
      report(status, {status.interface, false, {}, std::move(why)});
    };
    if (!planned.found && starting) return Failure(planned.found.error());
    is_sure &= planned.found.has_value();
    if (!planned.exists()) {
      report_unattached(planned.found ? "no such interface; waiting for it" : planned.found.error());
      continue;
    }
    if (planned.covered_by) {
      interface_states_[place].attached_index = 0;
      continue;
    }
    const auto kept = keep(place, planned, program, replace, *unwanted);
    RLBPF_CHECK(kept);
    if (*kept) continue;
    if (interface_states_[place].attached_index == planned.device.index)
      report_unattached("something else detached the program, and packets passed unlimited; attaching again");
    if (options_.attach == AttachMode::xdp && planned.is_empty_bond()) {
      report_unattached("the bond has no members; waiting for one");
    } else if (const auto attached = attach(place, planned, program, *unwanted); !attached) {
      if (starting) return fail("cannot attach to {}: {}", status.interface, attached.error());
      is_sure = false;
      report_unattached(attached.error());
    }
  }
  report_overlaps(plan);
  // After a passing fault, such as a lack of descriptors, what seems unwanted may be the working program.
  if (!is_sure) return {};
  // Last, so that a change of hook leaves no gap.
  if (const auto removed = remove_attachments(*unwanted); !removed && replace)
    log::warning("{}", removed.error());
  if (starting && pins_end_with_mount_namespace(options_.pin_folder)) {
    if (const auto orphans = Attachment::remove_orphans(options_.pin_folder); !orphans)
      log::warning("{}", orphans.error());
  }
  return {};
}

Result<bool> PacketLimiter::keep(std::size_t place, const PlannedInterface& planned, const Program& program,
                                 bool replace, std::vector<Attachment>& unwanted) {
  const Interface& interface = **planned.found;
  auto kept = unwanted.end();
  for (const Kind kind : kinds_for(options_.attach)) {
    if (kept != unwanted.end()) break;
    kept = std::ranges::find_if(
        unwanted, [&](const Attachment& each) { return each.kind() == kind && each.is_on(interface); });
  }
  if (kept == unwanted.end()) return false;

  InterfaceState& last_seen = interface_states_[place];
  const bool is_new = last_seen.attached_index != interface.index;
  if (replace || is_new) {
    const auto replaced = kept->replace_program(interface, program);
    if (!replaced && kept->is_on(interface)) return Failure(replaced.error());
  }
  std::string remark = is_new ? ", taken over in place" : "";
  const bool is_fallback = options_.attach == AttachMode::automatic && kept->hook() == Hook::tc;
  if (is_fallback &&
      (is_new || (!last_seen.was_empty_bond && last_seen.xdp_refused_under != conditions_of(planned)))) {
    const auto native = try_native_xdp(place, planned, program);
    if (native) {
      last_seen.attached_index = interface.index;
      report_attached(place, *native, "");
      return true;
    }
    remark += "; not native XDP, because " + native.error();
  }
  last_seen.attached_index = interface.index;
  if (!remark.empty()) report_attached(place, *kept, remark);
  unwanted.erase(kept);
  return true;
}

Result<> PacketLimiter::attach(std::size_t place, const PlannedInterface& planned, const Program& program,
                               std::vector<Attachment>& unwanted) {
  const Interface& interface = **planned.found;
  const std::string& folder = options_.pin_folder;
  const AttachMode mode = options_.attach;
  const auto other_xdp = std::ranges::find_if(unwanted, [&](const Attachment& attachment) {
    return attachment.hook() == Hook::xdp && attachment.is_on(interface);
  });
  // Native and generic XDP exclude each other, so TC stands in while one gives way to the other.
  if (other_xdp != unwanted.end() && mode != AttachMode::tc) {
    if (const auto stand_in = attach_at_tc(folder, interface, program)) {
      if (other_xdp->remove()) unwanted.erase(other_xdp);
      unwanted.push_back(*stand_in);
    }
  }
  auto attachment = mode == AttachMode::tc ? attach_at_tc(folder, interface, program)
                    : mode == AttachMode::xdp_generic
                        ? Attachment::create(folder, Kind::xdp_generic, interface, program)
                        : try_native_xdp(place, planned, program);
  std::string remark;
  if (!attachment && mode == AttachMode::automatic) {
    remark = "; not native XDP, because " + attachment.error();
    attachment = attach_at_tc(folder, interface, program);
  }
  if (!attachment) {
    const bool xdp_only = mode == AttachMode::xdp || mode == AttachMode::xdp_generic;
    return fail("{}{}", attachment.error(), xdp_only ? "; '--attach auto' would use TC" : "");
  }
  interface_states_[place].attached_index = interface.index;
  status_[place].attached = false;  // so that a re-created device is logged
  report_attached(place, *attachment, remark);
  return {};
}

Result<Attachment> PacketLimiter::try_native_xdp(std::size_t place, const PlannedInterface& planned,
                                                 const Program& program) {
  InterfaceState& last_seen = interface_states_[place];
  last_seen.xdp_refused_under = conditions_of(planned);
  // It stays at TC, as nothing tells when its last member has joined.
  last_seen.was_empty_bond = planned.is_empty_bond();
  if (last_seen.was_empty_bond)
    return fail("the bond was empty, and would have refused members that lack XDP");
  return Attachment::create(options_.pin_folder, Kind::xdp, **planned.found, program);
}

void PacketLimiter::report_attached(std::size_t place, const Attachment& attachment,
                                    std::string_view remark) {
  report(status_[place], {status_[place].interface, true, std::string(attachment.hook_name()),
                          fmt::format("{}{}", attachment.description(), remark)});
}

void PacketLimiter::report_overlaps(const std::vector<PlannedInterface>& plan) {
  for (std::size_t place = 0; place < plan.size(); ++place) {
    const PlannedInterface& planned = plan[place];
    InterfaceStatus& status = status_[place];
    if (planned.covered_by) {
      const InterfaceStatus& covering = status_[*planned.covered_by];
      report(status, {status.interface, covering.attached, covering.hook,
                      planned.why_covered + ", so that no packet counts twice"});
    }
    if (std::exchange(interface_states_[place].blind_spot, planned.blind_spot) != planned.blind_spot &&
        !planned.blind_spot.empty())
      log::warning("{}: {}", status.interface, planned.blind_spot);
  }
}

void PacketLimiter::raise_debt(std::uint64_t bucket, Nanos full_at) {
  ledger_.raise_debt(bucket, to_kernel_time(full_at));
}

void PacketLimiter::read_samples(SampleCursor& cursor,
                                 const std::function<void(const PacketSample&)>& take) const {
  const std::lock_guard lock(mutex_);
  if (program_) program_->read_samples(cursor, take);
}

bool PacketLimiter::is_capturing() const {
  const std::lock_guard lock(mutex_);
  return program_ && program_->is_capturing();
}

void PacketLimiter::release_capture() {
  const std::lock_guard lock(mutex_);
  if (!previous_ || !previous_->is_capturing()) return;
  previous_->add_counts_to(retired_);
  previous_.reset();
}

std::vector<std::string> PacketLimiter::dropping_rules() const {
  const std::lock_guard lock(mutex_);
  return program_ ? program_->dropping_rules() : std::vector<std::string>();
}

void PacketLimiter::take_usage(const std::function<void(const BucketUsage&)>& take) const {
  const std::unique_lock lock(mutex_, std::try_to_lock);
  if (lock && program_) program_->take_usage(take);
}

std::vector<InterfaceStatus> PacketLimiter::status() const {
  const std::lock_guard lock(mutex_);
  std::vector<InterfaceStatus> all = status_;
  for (std::size_t place = 0; place < all.size(); ++place) {
    if (!interface_states_[place].blind_spot.empty())
      all[place].detail += "; " + interface_states_[place].blind_spot;
  }
  return all;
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
