#include <gmock/gmock.h>

#include <vector>

#include "app/feed_follower.hpp"

namespace rlbpf {
namespace {

using ::testing::ElementsAre;

std::vector<Nanos> seconds_of_fetches(Nanos last_second, bool succeeds, auto sees_unknown_key) {
  FetchSchedule schedule(5 * kMinute);
  std::vector<Nanos> fetches;
  for (Nanos second = 0; second <= last_second; ++second) {
    if (!schedule.take_turn(second * kSecond, sees_unknown_key(second))) continue;
    schedule.note_outcome(second * kSecond, succeeds);
    fetches.push_back(second);
  }
  return fetches;
}

TEST(FetchSchedule, FetchesEachPeriod) {
  EXPECT_THAT(seconds_of_fetches(600, true, [](Nanos) { return false; }), ElementsAre(0, 300, 600));
}

TEST(FetchSchedule, AFloodOfUnknownKeysGetsOneFetchAMinute) {
  EXPECT_THAT(seconds_of_fetches(200, true, [](Nanos) { return true; }), ElementsAre(0, 1, 61, 121, 181));
}

TEST(FetchSchedule, AnUnknownKeyThatCameTooSoonIsRemembered) {
  EXPECT_THAT(seconds_of_fetches(200, true, [](Nanos second) { return second == 10 || second == 20; }),
              ElementsAre(0, 10, 70));
}

TEST(FetchSchedule, RetriesSlowDown) {
  EXPECT_THAT(seconds_of_fetches(100, false, [](Nanos) { return false; }),
              ElementsAre(0, 1, 3, 7, 15, 31, 61, 91));
}

}  // namespace
}  // namespace rlbpf
