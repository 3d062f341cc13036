#include "app/policy_keeper.hpp"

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

class Keeper : public testing::Test {
 protected:
  static void SetUpTestSuite() { log::configure(log::Level::error, log::Format::text); }

  Result<> restart(const std::string& policy_file = "") {
    in_force_ = 0;
    keeper_.emplace(folder_.path(), policy_file,
                    [this](const std::shared_ptr<Policy>& policy, const auto& commit) -> Result<> {
                      RLBPF_CHECK(commit());
                      if (kernel_fails_) return fail("the kernel refused it");
                      in_force_ = policy->ipv6_prefix;
                      return {};
                    });
    return keeper_->start();
  }

  std::string restart_with_file(int mark) {
    std::string file = folder_ / "policy.yaml";
    must(replace_file(file, text_of(mark)));
    must(restart(file));
    return file;
  }

  Result<v1::PolicyChange> apply(int mark, Nanos trial = 0) {
    return keeper_->apply(bundle_of_text("test.yaml", text_of(mark)), false, trial);
  }
  std::uint64_t revision() const { return keeper_->current().revision(); }
  void SetUp() override { must(restart()); }

  TemporaryFolder folder_;
  std::optional<PolicyKeeper> keeper_;
  int in_force_ = 0;
  bool kernel_fails_ = false;
};

TEST_F(Keeper, ARestartKeepsTheRevision) {
  must(apply(1));
  must(restart());
  EXPECT_EQ(in_force_, 1);
  EXPECT_EQ(revision(), 2);
}

TEST_F(Keeper, ADryRunChangesNothing) {
  must(apply(1));
  const v1::PolicyChange change = must(keeper_->apply(bundle_of_text("test.yaml", text_of(2)), true, 0));
  EXPECT_THAT(change.changes(), ElementsAre("~ ipv6_prefix: 1 -> 2"));
  EXPECT_EQ(in_force_, 1);
  EXPECT_EQ(keeper_->history().revisions_size(), 2);
}

TEST_F(Keeper, ThePolicyFileWinsOnlyOnceItChanges) {
  const std::string file = restart_with_file(1);
  must(apply(2));
  must(restart(file));
  EXPECT_EQ(in_force_, 2);
  must(replace_file(file, "version: ["));
  must(restart(file));
  EXPECT_EQ(in_force_, 2);
  EXPECT_THAT(keeper_->notices(), Contains(HasSubstr("was not applied")));
  must(replace_file(file, text_of(3)));
  must(restart(file));
  EXPECT_EQ(in_force_, 3);
}

TEST_F(Keeper, WhatTheKernelRefusesIsNotStored) {
  must(apply(1));
  kernel_fails_ = true;
  EXPECT_EQ(apply(2).error(), "the kernel refused it; revision 2 stays in force");
  kernel_fails_ = false;
  must(restart());
  EXPECT_EQ(in_force_, 1);
}

TEST_F(Keeper, ATrialRevertsToTheLastConfirmedPolicy) {
  must(apply(1));
  for (int mark = 2; mark < 30; ++mark) must(apply(mark, kHour));
  keeper_->end_trial_if_due(steady_now());
  EXPECT_EQ(in_force_, 29);
  keeper_->end_trial_if_due(steady_now() + kHour);
  EXPECT_EQ(in_force_, 1);
  EXPECT_FALSE(keeper_->confirm());
}

TEST_F(Keeper, ATrialRevertsAtARestartUnlessConfirmed) {
  must(apply(1));
  for (int mark = 2; mark < 30; ++mark) must(apply(mark, kHour));
  must(restart());
  EXPECT_EQ(in_force_, 1);
  must(apply(2, kHour));
  must(keeper_->confirm());
  keeper_->end_trial_if_due(steady_now() + kDay);
  must(restart());
  EXPECT_EQ(in_force_, 2);
}

TEST_F(Keeper, ATrialOfThePolicyFileItselfRevertsAtARestart) {
  const std::string file = restart_with_file(1);
  must(replace_file(file, text_of(2)));
  must(apply(2, kHour));
  for (int restarts = 0; restarts < 2; ++restarts) {
    must(restart(file));
    EXPECT_EQ(in_force_, 1);
  }
}

TEST_F(Keeper, ARestartDoesNotBringBackAFileThatWasRolledBack) {
  const std::string file = restart_with_file(1);
  must(apply(2));
  must(replace_file(file, text_of(2)));
  must(keeper_->roll_back(0));
  must(restart(file));
  EXPECT_EQ(in_force_, 1);
}

TEST_F(Keeper, AFailedReloadShowsUntilOneWorks) {
  const std::string file = restart_with_file(1);
  must(replace_file(file, "version: ["));
  EXPECT_FALSE(keeper_->reload());
  EXPECT_TRUE(keeper_->policy_file_failed());
  EXPECT_THAT(keeper_->notices(), ElementsAre(HasSubstr("was not applied")));
  must(replace_file(file, text_of(1)));
  must(keeper_->reload());
  EXPECT_THAT(keeper_->notices(), ElementsAre());
}

TEST_F(Keeper, ARollbackSkipsFailedTrialsAndRepeats) {
  must(apply(1));
  must(apply(2));
  must(apply(3, kHour));
  keeper_->end_trial_if_due(steady_now() + kHour);
  must(keeper_->roll_back(0));
  EXPECT_EQ(in_force_, 1);
}

TEST_F(Keeper, AHiddenSecretIsRefused) {
  const Bundle shown =
      bundle_of_text("test.yaml", "version: 1\nroutes: [{match: {headers: {X-Key: <hidden>}}}]");
  EXPECT_THAT(keeper_->apply(shown, false, 0).error(), HasSubstr("put the real value back"));
}

TEST_F(Keeper, KeepsTwentyRevisionsToRollBackTo) {
  for (int mark = 2; mark <= 30; ++mark) must(apply(mark));
  EXPECT_EQ(keeper_->history().revisions_size(), 20);
  EXPECT_FALSE(keeper_->roll_back(10));
  must(keeper_->roll_back(0));
  EXPECT_EQ(in_force_, 29);
  EXPECT_EQ(must(keeper_->roll_back(12)).revision(), 32);
  EXPECT_EQ(in_force_, 12);
}

TEST_F(Keeper, ADamagedFileGivesWayToTheRevisionBefore) {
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
    EXPECT_THAT(keeper_->notices(),
                ElementsAre(HasSubstr(path), HasSubstr(fmt::format("return to revision {}", lost - 1))));
  }
}

}  // namespace
}  // namespace rlbpf::test
