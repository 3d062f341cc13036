#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>

#include "app/revision_store.hpp"
#include "base/atomic_pointer.hpp"
#include "base/clock.hpp"
#include "policy/bundle.hpp"
#include "policy/parse.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// Decides which policy is in force, and keeps the state folder saying the same. Safe from any thread.
class PolicyManager {
 public:
  // As Enforcer::enforce().
  using Enforce =
      std::function<Result<>(const std::shared_ptr<Policy>&, const std::function<Result<>()>& commit)>;

  // `policy_file` is what --policy names, if anything.
  PolicyManager(const std::string& state_folder, std::string policy_file, Enforce enforce)
      : store_(state_folder), policy_file_(std::move(policy_file)), enforce_(std::move(enforce)) {}

  Result<> start();
  // Applies the policy file, unless it is what is in force.
  Result<> reload();
  // Applies the policy file only if it says something new, so that touching it undoes no apply or rollback.
  void follow(LoadedPolicy loaded, const Diagnostics& diagnostics);
  Result<v1::PolicyChange> apply(Bundle bundle, bool dry_run, Nanos trial);
  // `trial_end` is on the steady clock, or 0 for no trial.
  Result<v1::PolicyChange> apply_for_fleet(Bundle bundle, std::string cause, Nanos trial_end);
  // 0 is the last confirmed policy that differs from the present one.
  Result<v1::PolicyChange> roll_back(std::uint64_t number);
  Result<v1::Revision> confirm();
  void end_trial_if_due(Nanos now);

  // Never waits for an apply.
  v1::Revision current() const { return *published_.load(); }
  // 0 is the revision in force.
  Result<v1::StoredRevision> revision(std::uint64_t number) const;
  v1::PolicyBundle last_confirmed() const;
  v1::History history() const;
  // What went wrong at start, and with the policy file when it was last read.
  std::vector<std::string> notices() const;
  bool policy_file_failed() const { return policy_file_error_.load() != nullptr; }

 private:
  struct Change {
    Bundle bundle;
    std::string cause;
    std::shared_ptr<Policy> policy;  // if it is parsed already
    std::optional<std::string> policy_file_digest;
    Nanos trial = 0;
    std::optional<Nanos> trial_end;  // without it, the trial starts once the policy is in force
    bool dry_run = false;
    bool even_if_unsaved = false;
  };

  static Result<Change> change_to(LoadedPolicy loaded, const Diagnostics& diagnostics);
  Result<Change> read_policy_file() const;
  // The newest stored policy that can be used, if any. A policy on trial cannot.
  std::optional<Change> recover();
  Result<> apply_policy_file();
  Result<> apply_if_new(Change file);
  void note_policy_file(const Result<>& outcome);
  // The digest of the policy file, if it says the same as `next` or as the policy in force.
  std::optional<std::string> seen_policy_file(const Bundle& next) const;
  std::uint64_t last_different_revision() const;
  Result<v1::PolicyChange> make(Change change);
  void publish(v1::StoredRevision stored);
  void notice(std::string text);

  const RevisionStore store_;
  const std::string policy_file_;
  const Enforce enforce_;

  mutable std::mutex mutex_;
  v1::StoredRevision stored_;
  std::uint64_t last_number_ = 0;
  std::optional<Bundle> before_trial_;
  std::atomic<Nanos> trial_end_{0};
  AtomicPointer<const v1::Revision> published_{std::make_shared<v1::Revision>()};
  std::vector<std::string> notices_;
  AtomicPointer<const std::string> policy_file_error_;
};

}  // namespace rlbpf
