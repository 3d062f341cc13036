#include "app/policy_manager.hpp"

#include <algorithm>

#include "app/deny_gaps.hpp"
#include "base/log.hpp"
#include "base/text.hpp"
#include "control/diff.hpp"
#include "control/messages.hpp"
#include "limiter/lint.hpp"
#include "policy/parse.hpp"

namespace rlbpf {
namespace {

constexpr const char* kFromPolicyFile = "--policy";
constexpr std::string_view kBuiltIn = "built-in default";

Bundle built_in_policy() {
  return bundle_of_text(std::string(kBuiltIn),
#include "default.yaml.inc"
  );
}

}  // namespace

void PolicyManager::notice(std::string text) {
  log::warning("{}", text);
  notices_.push_back(as_utf8(text));
}

void PolicyManager::note_policy_file(const Result<>& outcome) {
  policy_file_error_ = outcome ? nullptr
                               : std::make_shared<const std::string>(as_utf8(
                                     fmt::format("{} was not applied: {}", policy_file_, outcome.error())));
}

std::vector<std::string> PolicyManager::notices() const {
  std::vector<std::string> all = notices_;
  if (const auto error = policy_file_error_.load()) all.push_back(*error);
  return all;
}

void PolicyManager::publish(v1::StoredRevision stored) {
  stored_ = std::move(stored);
  published_ = std::make_shared<const v1::Revision>(stored_.revision());
}

Result<PolicyManager::Change> PolicyManager::read_policy_file() const {
  Diagnostics diagnostics;
  LoadedPolicy loaded = load_policy(policy_file_, diagnostics);
  return change_to(std::move(loaded), diagnostics);
}

Result<PolicyManager::Change> PolicyManager::change_to(LoadedPolicy loaded, const Diagnostics& diagnostics) {
  if (!loaded.policy) return Failure(diagnostics.to_string());
  const std::string digest = loaded.bundle.digest();
  return Change{.bundle = std::move(loaded.bundle),
                .cause = kFromPolicyFile,
                .policy = std::move(loaded.policy),
                .policy_file_digest = digest};
}

std::optional<PolicyManager::Change> PolicyManager::recover() {
  std::optional<std::string> policy_file_digest;
  std::uint64_t newest_usable = last_number_;
  for (const std::uint64_t number : store_.numbers()) {
    if (number > newest_usable) continue;
    auto stored = store_.read(number);
    if (!stored) {
      notice(fmt::format("revision {} is lost: {}", number, stored.error()));
      continue;
    }
    if (!policy_file_digest) policy_file_digest = stored->policy_file_digest();
    if (stored->reverts_to() != 0) {
      notice(fmt::format("revision {} was on trial and was not confirmed", number));
      newest_usable = stored->reverts_to();
      continue;
    }
    Change change{.bundle = from_message(stored->policy()),
                  .cause = fmt::format("return to revision {} at start", number),
                  .policy_file_digest = policy_file_digest};
    Diagnostics diagnostics;
    change.policy = parse_policy(Inputs::sealed(change.bundle), diagnostics);
    if (change.policy) {
      for (const Diagnostic& warning : diagnostics.all()) log::warning("{}", warning.to_string());
      publish(std::move(*stored));
      return change;
    }
    notice(
        fmt::format("this rlbpf cannot use revision {}: {}", number, diagnostics.all().front().to_string()));
  }
  return std::nullopt;
}

Result<> PolicyManager::start() {
  const std::lock_guard lock(mutex_);
  if (const auto numbers = store_.numbers(); !numbers.empty()) last_number_ = numbers.front();
  std::optional<Change> recovered = recover();

  std::optional<Change> fresh;
  if (!policy_file_.empty()) {
    auto file = read_policy_file();
    if (!file && !recovered) return Failure(file.error());
    if (!file) {
      note_policy_file(Failure(file.error()));
      log::warning("{}", *policy_file_error_.load());
    }
    if (file && (!recovered || file->policy_file_digest != recovered->policy_file_digest))
      fresh = std::move(*file);
  } else if (!recovered || (recovered->bundle.source == kBuiltIn &&
                            recovered->bundle.digest() != built_in_policy().digest())) {
    fresh = {.bundle = built_in_policy(), .cause = "first start"};
  }

  if (!fresh && stored_.revision().revision() == last_number_) {
    RLBPF_CHECK(enforce_(recovered->policy, [] { return Result<>(); }));
    Diagnostics gaps;
    review_deny_list(*recovered->policy, recovered->bundle.source, gaps);
    for (const Diagnostic& gap : gaps.all()) log::warning("{}", gap.to_string());
    log::info("policy revision {} is in force, from {}", last_number_, printable(recovered->bundle.source));
    return {};
  }
  Change& change = fresh ? *fresh : *recovered;
  change.even_if_unsaved = true;
  RLBPF_CHECK(make(std::move(change)));
  if (!notices_.empty())
    notices_.push_back(fmt::format("started with revision {}: {}", last_number_, stored_.revision().cause()));
  return {};
}

Result<> PolicyManager::reload() {
  if (policy_file_.empty()) return {};
  Result<> outcome = apply_policy_file();
  note_policy_file(outcome);
  return outcome;
}

Result<> PolicyManager::apply_policy_file() {
  auto file = read_policy_file();
  RLBPF_CHECK(file);
  const std::lock_guard lock(mutex_);
  if (file->policy_file_digest == stored_.revision().digest() &&
      file->policy_file_digest == stored_.policy_file_digest())
    return {};
  RLBPF_CHECK(make(std::move(*file)));
  return {};
}

void PolicyManager::follow(LoadedPolicy loaded, const Diagnostics& diagnostics) {
  auto file = change_to(std::move(loaded), diagnostics);
  const auto logged = policy_file_error_.load();
  note_policy_file(file ? apply_if_new(std::move(*file)) : Result<>(Failure(file.error())));
  if (const auto error = policy_file_error_.load(); error && (!logged || *logged != *error))
    log::error("revision {} stays in force, as {}", current().revision(), *error);
}

Result<> PolicyManager::apply_if_new(Change file) {
  const std::lock_guard lock(mutex_);
  if (file.policy_file_digest == stored_.policy_file_digest()) return {};
  if (file.policy_file_digest != stored_.revision().digest()) {
    RLBPF_CHECK(make(std::move(file)));
    return {};
  }
  // The file has caught up with an apply. It only counts as read, and a trial goes on.
  v1::StoredRevision seen = stored_;
  seen.set_policy_file_digest(*file.policy_file_digest);
  RLBPF_CHECK(store_.write(seen));
  publish(std::move(seen));
  return {};
}

// Such a file counts as read. Otherwise a restart would bring back a policy that was rolled back or only
// tried.
std::optional<std::string> PolicyManager::seen_policy_file(const Bundle& next) const {
  if (policy_file_.empty()) return std::nullopt;
  const auto file = read_documents(policy_file_);
  const auto is_same = [&](const auto& documents, auto text) {
    return std::ranges::equal(file->documents, documents, {}, &TextFile::text, text);
  };
  if (!file || !(is_same(next.documents, &TextFile::text) ||
                 is_same(stored_.policy().documents(), [](const auto& each) { return each.text(); })))
    return std::nullopt;
  const auto whole = read_policy_file();
  return whole ? whole->policy_file_digest : std::nullopt;
}

Result<v1::PolicyChange> PolicyManager::apply(Bundle bundle, bool dry_run, Nanos trial) {
  const std::lock_guard lock(mutex_);
  Change change{.bundle = std::move(bundle), .cause = "apply", .trial = trial, .dry_run = dry_run};
  if (!dry_run) change.policy_file_digest = seen_policy_file(change.bundle);
  return make(std::move(change));
}

Result<v1::PolicyChange> PolicyManager::apply_for_fleet(Bundle bundle, std::string cause, Nanos trial_end) {
  const std::lock_guard lock(mutex_);
  Change change{.bundle = std::move(bundle), .cause = std::move(cause)};
  change.policy_file_digest = seen_policy_file(change.bundle);
  if (trial_end != 0) {
    change.trial = std::max<Nanos>(1, trial_end - steady_now());
    change.trial_end = trial_end;
  }
  return make(std::move(change));
}

Result<v1::PolicyChange> PolicyManager::make(Change change) {
  Diagnostics diagnostics;
  if (!change.policy) change.policy = parse_policy(Inputs::sealed(change.bundle), diagnostics);
  if (!change.policy) return Failure(diagnostics.to_string());
  const std::string deny_count = review_deny_list(*change.policy, change.bundle.source, diagnostics);
  lint_policy(*change.policy, diagnostics);

  v1::PolicyChange result;
  if (!deny_count.empty()) result.add_notes(deny_count);
  result.set_revision(stored_.revision().revision());
  for (const Diagnostic& warning : diagnostics.all()) *result.add_warnings() = to_message(warning);
  Bundle before = from_message(stored_.policy());
  for (std::string& line : describe_changes(before, change.bundle)) result.add_changes(std::move(line));
  if (change.dry_run) return result;

  const std::uint64_t number = last_number_ + 1;
  v1::StoredRevision next;
  *next.mutable_policy() = to_message(change.bundle);
  next.set_policy_file_digest(change.policy_file_digest.value_or(stored_.policy_file_digest()));
  v1::Revision& revision = *next.mutable_revision();
  revision.set_revision(number);
  revision.set_source(next.policy().source());
  revision.set_applied_at(format_utc(wall_now()));
  revision.set_cause(change.cause);
  revision.set_digest(change.bundle.digest());
  if (change.trial > 0) {
    next.set_reverts_to(before_trial_ ? stored_.reverts_to() : stored_.revision().revision());
    revision.set_reverts_at(format_utc(wall_now() + change.trial));
  }

  const Result<> enforced = enforce_(change.policy, [&]() -> Result<> {
    Result<> saved = store_.write(next);
    if (saved || !change.even_if_unsaved) return saved;
    log::error("revision {} will not survive a restart: {}", number, saved.error());
    return {};
  });
  if (!enforced) {
    store_.remove(number);
    if (published_.load()->revision() == 0 || change.even_if_unsaved) return Failure(enforced.error());
    return fail("{}; revision {} stays in force", enforced.error(), stored_.revision().revision());
  }

  last_number_ = number;
  trial_end_ = change.trial > 0 ? change.trial_end.value_or(steady_now() + change.trial) : 0;
  if (change.trial == 0) before_trial_.reset();
  if (change.trial > 0 && !before_trial_) before_trial_ = std::move(before);
  result.set_applied(true);
  result.set_revision(number);
  result.set_reverts_at(revision.reverts_at());
  publish(std::move(next));
  store_.prune(stored_.reverts_to());
  if (change.cause == kFromPolicyFile) {
    for (const Diagnostic& warning : diagnostics.all()) log::warning("{}", warning.to_string());
  }
  log::info("policy revision {} is in force, from {} ({})", number, printable(change.bundle.source),
            change.cause);
  return result;
}

std::uint64_t PolicyManager::last_different_revision() const {
  for (const std::uint64_t number : store_.numbers()) {
    const auto stored = store_.read(number);
    if (stored && stored->reverts_to() == 0 && stored->revision().digest() != stored_.revision().digest())
      return number;
  }
  return 0;
}

Result<v1::PolicyChange> PolicyManager::roll_back(std::uint64_t number) {
  const std::lock_guard lock(mutex_);
  if (number == 0) number = before_trial_ ? stored_.reverts_to() : last_different_revision();
  if (number == 0)
    return fail("there is no earlier revision that differs; 'rlbpf policy apply' makes the next");
  const auto stored = store_.read(number);
  if (!stored)
    return fail("cannot go back to revision {}: {}; 'rlbpf policy history' lists those that are kept", number,
                stored.error());
  Change change{.bundle = from_message(stored->policy()),
                .cause = fmt::format("rollback to revision {}", number)};
  change.policy_file_digest = seen_policy_file(change.bundle);
  return make(std::move(change));
}

Result<v1::Revision> PolicyManager::confirm() {
  const std::lock_guard lock(mutex_);
  if (!before_trial_) {
    return fail("revision {} ({}) is not on trial; 'rlbpf policy apply --try 60s' starts one",
                stored_.revision().revision(), stored_.revision().cause());
  }
  v1::StoredRevision confirmed = stored_;
  confirmed.clear_reverts_to();
  confirmed.mutable_revision()->clear_reverts_at();
  if (const auto saved = store_.write(confirmed); !saved)
    return fail("{}; the policy stays on trial", saved.error());
  trial_end_ = 0;
  before_trial_.reset();
  publish(std::move(confirmed));
  log::info("policy revision {} is confirmed", stored_.revision().revision());
  return stored_.revision();
}

void PolicyManager::end_trial_if_due(Nanos now) {
  const auto is_due = [&] { return trial_end_ != 0 && now >= trial_end_; };
  if (!is_due()) return;
  const std::lock_guard lock(mutex_);
  if (!is_due()) return;
  // If this cannot be stored, a restart finds the trial and comes to the same policy.
  const auto reverted =
      make({.bundle = *before_trial_,
            .cause = fmt::format("unconfirmed trial, back to revision {}", stored_.reverts_to()),
            .even_if_unsaved = true});
  if (reverted) return;
  log::error("cannot end the trial: {}; trying again", reverted.error());
  trial_end_ = steady_now() + 5 * kSecond;
}

Result<v1::StoredRevision> PolicyManager::revision(std::uint64_t number) const {
  const std::lock_guard lock(mutex_);
  if (number == 0) return stored_;
  auto stored = store_.read(number);
  if (!stored) return fail("{}; 'rlbpf policy history' lists the revisions that are kept", stored.error());
  return stored;
}

v1::PolicyBundle PolicyManager::last_confirmed() const {
  const std::lock_guard lock(mutex_);
  return before_trial_ ? to_message(*before_trial_) : stored_.policy();
}

v1::History PolicyManager::history() const {
  const std::lock_guard lock(mutex_);
  v1::History history;
  *history.add_revisions() = stored_.revision();
  for (const std::uint64_t number : store_.numbers()) {
    if (number == stored_.revision().revision()) continue;
    v1::Revision& revision = *history.add_revisions();
    if (const auto stored = store_.read(number)) {
      revision = stored->revision();
      revision.clear_reverts_at();
    } else {
      revision.set_revision(number);
      revision.set_cause(as_utf8(stored.error()));
    }
  }
  return history;
}

}  // namespace rlbpf
