#include "app/policy_watch.hpp"

#include <gmock/gmock.h>

#include <filesystem>
#include <fstream>

#include "base/files.hpp"
#include "base/log.hpp"
#include "support/must.hpp"
#include "support/temporary_folder.hpp"

namespace rlbpf::test {
namespace {

// Policies are told apart by their ipv6_prefix.
class WatchedPolicy : public testing::Test {
 protected:
  static std::string marked(int mark) { return fmt::format("version: 1\nipv6_prefix: {}\n", mark); }

  void SetUp() override {
    log::configure(log::Level::error, log::Format::text);
    write("a.yaml", marked(1));
    must(manager_.start());
    pass(kSecond);
  }

  void write(const std::string& name, const std::string& text) { must(replace_file(files_ / name, text)); }
  void apply(int mark, Nanos trial = 0) {
    must(manager_.apply(bundle_of_text("test.yaml", marked(mark)), false, trial));
  }
  void pass(Nanos time) {
    for (const Nanos end = now_ + time; now_ < end; now_ += PolicyWatch::kPeriod) watch_.look(now_);
  }
  std::uint64_t revision() const { return manager_.current().revision(); }

  TemporaryFolder state_;
  TemporaryFolder files_;
  int in_force_ = 0;
  Nanos now_ = kSecond;
  PolicyManager manager_{state_.path(), files_.path(),
                         [this](const std::shared_ptr<Policy>& policy, const auto& commit) {
                           in_force_ = policy->ipv6_prefix;
                           return commit();
                         }};
  PolicyWatch watch_{files_.path(), manager_};
};

TEST_F(WatchedPolicy, IsAppliedOnlyOnceItRests) {
  for (int mark = 2; mark < 9; ++mark) {
    write("a.yaml", marked(mark) + std::string(mark, '\n'));
    pass(300 * kMillisecond);
  }
  EXPECT_EQ(in_force_, 1);
  pass(kSecond);
  EXPECT_EQ(in_force_, 8);
  EXPECT_EQ(revision(), 2);
}

TEST_F(WatchedPolicy, WaitsForAWriterButNotForEver) {
  std::ofstream writer(files_ / "a.yaml");
  writer << marked(20) << std::flush;
  pass(9 * kSecond);
  EXPECT_EQ(in_force_, 1);
  pass(2 * kSecond);
  EXPECT_EQ(in_force_, 20);
}

TEST_F(WatchedPolicy, FollowsFilesThatComeAndGo) {
  write("b.yaml", "version: 1\ndeny_files: [deny.txt]\n");
  pass(2 * kSecond);
  EXPECT_THAT(manager_.notices(), testing::ElementsAre(testing::HasSubstr("deny.txt")));
  EXPECT_EQ(revision(), 1);

  write("deny.txt", "203.0.113.1\n");
  pass(kSecond);
  EXPECT_FALSE(manager_.policy_file_failed());
  EXPECT_EQ(revision(), 2);

  write("deny.txt", "203.0.113.22\n");
  pass(kSecond);
  EXPECT_EQ(revision(), 3);

  std::filesystem::remove(files_ / "b.yaml");
  pass(2 * kSecond);
  EXPECT_EQ(revision(), 4);
}

TEST_F(WatchedPolicy, TheSameContentUndoesNoApply) {
  apply(2);
  write("a.yaml", "version: [");
  pass(kSecond);
  EXPECT_TRUE(manager_.policy_file_failed());
  write("a.yaml", marked(1));
  pass(kSecond);
  EXPECT_FALSE(manager_.policy_file_failed());
  EXPECT_EQ(in_force_, 2);
}

TEST_F(WatchedPolicy, CatchingUpWithATrialDoesNotConfirmIt) {
  apply(2, 60 * kSecond);
  write("a.yaml", marked(2));
  pass(kSecond);
  EXPECT_EQ(revision(), 2);
  manager_.end_trial_if_due(steady_now() + 61 * kSecond);
  write("a.yaml", marked(2));
  pass(kSecond);
  EXPECT_EQ(in_force_, 1);
}

TEST_F(WatchedPolicy, NewContentEndsATrial) {
  apply(2, 60 * kSecond);
  write("a.yaml", marked(30));
  pass(kSecond);
  manager_.end_trial_if_due(steady_now() + 61 * kSecond);
  EXPECT_EQ(in_force_, 30);
}

}  // namespace
}  // namespace rlbpf::test
