#include "app/policy_manager.hpp"

#include <gmock/gmock.h>

#include "base/files.hpp"
#include "base/log.hpp"
#include "support/must.hpp"
#include "support/temporary_folder.hpp"

namespace rlbpf::test {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;

// Policies are told apart by their ipv6_prefix.
std::string text_of(int mark) { return fmt::format("version: 1\nipv6_prefix: {}\n", mark); }

class Manager : public testing::Test {
 protected:
  static void SetUpTestSuite() { log::configure(log::Level::error, log::Format::text); }

  Result<> restart(const std::string& policy_file = "") {
    in_force_ = 0;
    manager_.emplace(folder_.path(), policy_file,
                     [this](const std::shared_ptr<Policy>& policy, const auto& commit) -> Result<> {
                       RLBPF_CHECK(commit());
                       if (kernel_fails_) return fail("the kernel refused it");
                       in_force_ = policy->ipv6_prefix;
                       return {};
                     });
    return manager_->start();
  }

  std::string restart_with_file(int mark) {
    std::string file = folder_ / "policy.yaml";
    must(replace_file(file, text_of(mark)));
    must(restart(file));
    return file;
  }

  Result<v1::PolicyChange> apply(int mark, Nanos trial = 0) {
    return manager_->apply(bundle_of_text("test.yaml", text_of(mark)), false, trial);
  }
  std::uint64_t revision() const { return manager_->current().revision(); }
  void SetUp() override { must(restart()); }

  TemporaryFolder folder_;
  std::optional<PolicyManager> manager_;
  int in_force_ = 0;
  bool kernel_fails_ = false;
};

TEST_F(Manager, ARestartKeepsTheRevision) {
  must(apply(1));
  must(restart());
  EXPECT_EQ(in_force_, 1);
  EXPECT_EQ(revision(), 2);
}

TEST_F(Manager, ADryRunChangesNothing) {
  must(apply(1));
  const v1::PolicyChange change = must(manager_->apply(bundle_of_text("test.yaml", text_of(2)), true, 0));
  EXPECT_THAT(change.changes(), ElementsAre("~ ipv6_prefix: 1 -> 2"));
  EXPECT_EQ(in_force_, 1);
  EXPECT_EQ(manager_->history().revisions_size(), 2);
}

TEST_F(Manager, ThePolicyFileWinsOnlyOnceItChanges) {
  const std::string file = restart_with_file(1);
  must(apply(2));
  must(restart(file));
  EXPECT_EQ(in_force_, 2);
  must(replace_file(file, "version: ["));
  must(restart(file));
  EXPECT_EQ(in_force_, 2);
  EXPECT_THAT(manager_->notices(), Contains(HasSubstr("was not applied")));
  must(replace_file(file, text_of(3)));
  must(restart(file));
  EXPECT_EQ(in_force_, 3);
}

TEST_F(Manager, WhatTheKernelRefusesIsNotStored) {
  must(apply(1));
  kernel_fails_ = true;
  EXPECT_EQ(apply(2).error(), "the kernel refused it; revision 2 stays in force");
  kernel_fails_ = false;
  must(restart());
  EXPECT_EQ(in_force_, 1);
}

TEST_F(Manager, ATrialRevertsToTheLastConfirmedPolicy) {
  must(apply(1));
  for (int mark = 2; mark < 30; ++mark) must(apply(mark, kHour));
  manager_->end_trial_if_due(steady_now());
  EXPECT_EQ(in_force_, 29);
  manager_->end_trial_if_due(steady_now() + kHour);
  EXPECT_EQ(in_force_, 1);
  EXPECT_FALSE(manager_->confirm());
}

TEST_F(Manager, ATrialRevertsAtARestartUnlessConfirmed) {
  must(apply(1));
  for (int mark = 2; mark < 30; ++mark) must(apply(mark, kHour));
  must(restart());
  EXPECT_EQ(in_force_, 1);
  must(apply(2, kHour));
  must(manager_->confirm());
  manager_->end_trial_if_due(steady_now() + kDay);
  must(restart());
  EXPECT_EQ(in_force_, 2);
}

TEST_F(Manager, ATrialOfThePolicyFileItselfRevertsAtARestart) {
  const std::string file = restart_with_file(1);
  must(replace_file(file, text_of(2)));
  must(apply(2, kHour));
  for (int restarts = 0; restarts < 2; ++restarts) {
    must(restart(file));
    EXPECT_EQ(in_force_, 1);
  }
}

TEST_F(Manager, ARestartDoesNotBringBackAFileThatWasRolledBack) {
  const std::string file = restart_with_file(1);
  must(apply(2));
  must(replace_file(file, text_of(2)));
  must(manager_->roll_back(0));
  must(restart(file));
  EXPECT_EQ(in_force_, 1);
}

TEST_F(Manager, AFailedReloadShowsUntilOneWorks) {
  const std::string file = restart_with_file(1);
  must(replace_file(file, "version: ["));
  EXPECT_FALSE(manager_->reload());
  EXPECT_TRUE(manager_->policy_file_failed());
  EXPECT_THAT(manager_->notices(), ElementsAre(HasSubstr("was not applied")));
  must(replace_file(file, text_of(1)));
  must(manager_->reload());
  EXPECT_THAT(manager_->notices(), ElementsAre());
}

TEST_F(Manager, ARollbackSkipsFailedTrialsAndRepeats) {
  must(apply(1));
  must(apply(2));
  must(apply(3, kHour));
  manager_->end_trial_if_due(steady_now() + kHour);
  must(manager_->roll_back(0));
  EXPECT_EQ(in_force_, 1);
}

TEST_F(Manager, AHiddenSecretIsRefused) {
  const Bundle shown =
      bundle_of_text("test.yaml", "version: 1\nroutes: [{match: {headers: {X-Key: <hidden>}}}]");
  EXPECT_THAT(manager_->apply(shown, false, 0).error(), HasSubstr("put the real value back"));
}

TEST_F(Manager, KeepsTwentyRevisionsToRollBackTo) {
  for (int mark = 2; mark <= 30; ++mark) must(apply(mark));
  EXPECT_EQ(manager_->history().revisions_size(), 20);
  EXPECT_FALSE(manager_->roll_back(10));
  must(manager_->roll_back(0));
  EXPECT_EQ(in_force_, 29);
  EXPECT_EQ(must(manager_->roll_back(12)).revision(), 32);
  EXPECT_EQ(in_force_, 12);
}

TEST_F(Manager, ADamagedFileGivesWayToTheRevisionBefore) {
  const std::function<void(std::string&)> damages[] = {
      [](std::string& bytes) { bytes.clear(); },
      [](std::string& bytes) { bytes.pop_back(); },
      [](std::string& bytes) { bytes.back() ^= 1; },
      [](std::string& bytes) { bytes.replace(0, 13, "rlbpf-state 2"); },
  };
  for (const auto& damage : damages) {
    must(apply(1));
    const std::uint64_t lost = must(apply(2)).revision();
    const std::string path = folder_ / fmt::format("revisions/{:06}.policy", lost);
    std::string bytes = must(read_file(path, 4096));
    damage(bytes);
    must(replace_file(path, bytes));
    must(restart());
    EXPECT_EQ(in_force_, 1);
    EXPECT_EQ(revision(), lost + 1);
    EXPECT_THAT(manager_->notices(),
                ElementsAre(HasSubstr(path), HasSubstr(fmt::format("return to revision {}", lost - 1))));
  }
}

}  // namespace
}  // namespace rlbpf::test
