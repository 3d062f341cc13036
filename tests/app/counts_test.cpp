#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/socket.h>

#include <filesystem>

#include "app/count_file.hpp"
#include "app/count_transfer.hpp"
#include "base/files.hpp"
#include "support/temporary_folder.hpp"

namespace rlbpf::test {
namespace {

using testing::HasSubstr;

Fingerprint nth_key(std::uint64_t number) { return KeyTable::fingerprint(1, number, {}); }

class KeptCounts : public testing::TestWithParam<Algorithm> {
 protected:
  static constexpr std::size_t kKeys = 20'000;

  CountClock clock() {
    return {boot, [this] { return now; }};
  }
  void spend(KeyTable& table, std::int64_t amount, std::uint64_t key = 0) {
    ASSERT_TRUE(table.charge(nth_key(key), meter, now, amount).allowed);
  }
  std::int64_t used(KeyTable& table, std::uint64_t key = 0) {
    return table.peek(nth_key(key), meter, now).count;
  }
  std::size_t save(Nanos margin = 0) { return file.save(margin).value(); }
  Result<> load(KeyTable& table) { return CountFile(path, table, clock()).load(); }
  void reboot(Nanos wall_step) {
    ++boot;
    now = {kSecond, now.wall + wall_step};
  }

  // Calls `meanwhile` between the snapshot and the changes.
  void hand_over(const std::function<void()>& meanwhile) {
    std::array<int, 2> ends{};
    ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()), 0);
    CountSender sender(Descriptor(ends.front()), old_table, clock());
    CountReceiver receiver(Descriptor(ends.back()), new_table, clock());
    ASSERT_TRUE(sender.send_changes() && receiver.begin() && receiver.receive());
    meanwhile();
    ASSERT_TRUE(sender.send_changes() && sender.send_changes());
  }

  const Meter meter{.algorithm = GetParam(), .capacity = 10, .period = 10 * kHour, .interval = kHour};
  Instant now{30 * kDay, 20'000 * kDay + 2 * kHour};  // two hours into a fixed window
  std::uint64_t boot = 1;
  TemporaryFolder folder;
  const std::string path = folder / "counts";
  KeyTable old_table{kKeys};
  KeyTable new_table{kKeys};
  CountFile file{path, old_table, clock()};
};

TEST_P(KeptCounts, ComeBackWithTheSecretAndWithoutEvictions) {
  for (std::uint64_t key = 0; key < kKeys / 2; ++key) spend(old_table, 1 + key % 10, key);
  save();

  ASSERT_TRUE(load(new_table));

  EXPECT_EQ(new_table.hash("a key"), old_table.hash("a key"));
  for (std::uint64_t key = 0; key < kKeys / 2; ++key) ASSERT_EQ(used(new_table, key), 1 + key % 10);
}

TEST_P(KeptCounts, AgeByTheTimeThatARebootTook) {
  spend(old_table, 10);
  save();
  const Nanos wait = old_table.peek(nth_key(0), meter, now).retry_after;

  reboot(20 * kMinute);
  ASSERT_TRUE(load(new_table));

  EXPECT_EQ(new_table.peek(nth_key(0), meter, now).retry_after, wait - 20 * kMinute);
  now = now + (wait - 20 * kMinute);
  spend(new_table, 1);
}

TEST_P(KeptCounts, ExpireWhileStopped) {
  spend(old_table, 10);
  save();
  reboot(meter.period);
  ASSERT_TRUE(load(new_table));
  EXPECT_EQ(used(new_table), 0);
}

TEST_P(KeptCounts, LastNoLongerThanAPeriodIfTheClockWasSetBack) {
  spend(old_table, 10);
  save();

  reboot(GetParam() == Algorithm::fixed_window ? -kHour : -1000 * kDay);
  ASSERT_TRUE(load(new_table));

  EXPECT_EQ(used(new_table), 10);
  now = now + meter.period;
  EXPECT_EQ(used(new_table), 0);
}

TEST_P(KeptCounts, KeepADebt) {
  Meter late = meter;
  late.settles_later = true;
  old_table.debit(nth_key(0), late, now, 25);
  save();
  reboot(0);
  ASSERT_TRUE(load(new_table));
  EXPECT_EQ(new_table.peek(nth_key(0), late, now).count, 25);
}

TEST(KeptCalendarCounts, LastAMonthInWhichTheClocksGoBack) {
  constexpr Nanos kOctober = 1'727'733'600 * kSecond;  // of 2024, in Berlin
  const Meter meter{.algorithm = Algorithm::fixed_window,
                    .period = kMonth,
                    .calendar = Calendar::find("Europe/Berlin", kMonth).value()};
  const TemporaryFolder folder;
  Instant now{kDay, kOctober};
  KeyTable before(16), after(16);
  ASSERT_TRUE(before.charge(1, meter, now).allowed);
  ASSERT_TRUE(CountFile(folder / "counts", before, {1, [&] { return now; }}).save(0));

  now = {kSecond, kOctober + 31 * kDay};
  ASSERT_TRUE(CountFile(folder / "counts", after, {2, [&] { return now; }}).load());

  EXPECT_EQ(after.charge(1, meter, now).retry_after, kHour);
  EXPECT_TRUE(after.charge(1, meter, now + kHour).allowed);
}

TEST_P(KeptCounts, LeaveOutPlacesAndWhatExpiresSoon) {
  const Meter places{.algorithm = Algorithm::concurrency};
  old_table.charge(nth_key(1), places, now);
  spend(old_table, 10);
  EXPECT_EQ(save(meter.period), 0);

  EXPECT_GT(save(), 0);
  ASSERT_TRUE(load(new_table));
  EXPECT_TRUE(new_table.charge(nth_key(1), places, now).allowed);
}

TEST_P(KeptCounts, AreWrittenOnlyAfterAChange) {
  EXPECT_EQ(save(), 0);
  spend(old_table, 3);
  EXPECT_GT(save(), 0);
  now = now + kMinute;
  EXPECT_EQ(used(old_table), 3);
  EXPECT_EQ(save(), 0);
  now.wall += kMinute;
  EXPECT_GT(save(), 0);

  old_table.erase(nth_key(0));
  EXPECT_GT(save(), 0);
  ASSERT_TRUE(load(new_table));
  EXPECT_EQ(used(new_table), 0);
}

TEST_P(KeptCounts, OfSpentKeysFitASmallerTable) {
  for (std::uint64_t key = 0; key < kKeys / 2; ++key) spend(old_table, key < 100 ? 10 : 1, key);
  save();

  KeyTable small(1000);
  ASSERT_TRUE(load(small));

  EXPECT_GT(small.evictions(), 0);
  for (std::uint64_t key = 0; key < 100; ++key) ASSERT_EQ(used(small, key), 10);
}

TEST_P(KeptCounts, AreRefusedIfDamagedNewerOrOversized) {
  spend(old_table, 3);
  save();
  const std::string whole = read_file(path, 1 << 20).value();
  const auto load_from = [&](const std::string& content) {
    const Descriptor out(open(path.c_str(), O_WRONLY));
    EXPECT_EQ(write(out.get(), content.data(), content.size()), std::ssize(content));
    std::filesystem::resize_file(path, content.size());
    KeyTable table(1);
    return load(table);
  };

  for (std::size_t i = 0; i < whole.size(); ++i) {
    std::string flipped = whole;
    flipped[i] ^= 0x40;
    EXPECT_FALSE(load_from(flipped)) << i;
    EXPECT_FALSE(load_from(whole.substr(0, i))) << i;
  }
  EXPECT_THAT(load_from("rlbpf-counts 2\n").error(), HasSubstr("newer"));
  std::filesystem::resize_file(path, std::size_t{5} << 30);
  EXPECT_THAT(load(new_table).error(), HasSubstr("larger"));
}

TEST_P(KeptCounts, OfBothDaemonsAddUpAfterAHandover) {
  spend(old_table, 2);
  spend(old_table, 4, 1);

  hand_over([&] {
    EXPECT_EQ(used(new_table), 2);
    now = now + kSecond;
    spend(old_table, 3);
    spend(old_table, 7, 2);
    now = now + kSecond;
    spend(new_table, 1);
  });

  EXPECT_EQ(used(new_table), 6);
  EXPECT_EQ(used(new_table, 1), 4);
  EXPECT_EQ(used(new_table, 2), 7);
}

TEST_P(KeptCounts, ThatTheOldDaemonGivesBackAreGivenBack) {
  spend(old_table, 2);
  spend(old_table, 4, 1);
  const Outcome reserved = old_table.charge(nth_key(0), meter, now, 3);

  hand_over([&] {
    now = now + kSecond;
    spend(new_table, 1, 1);
    old_table.refund(nth_key(0), meter, reserved.receipt, 3);
    old_table.erase(nth_key(1));
  });

  EXPECT_EQ(used(new_table), 2);
  EXPECT_EQ(used(new_table, 1), 1);
}

INSTANTIATE_TEST_SUITE_P(Algorithms, KeptCounts,
                         testing::Values(Algorithm::token_bucket, Algorithm::fixed_window,
                                         Algorithm::sliding_window));

}  // namespace
}  // namespace rlbpf::test
