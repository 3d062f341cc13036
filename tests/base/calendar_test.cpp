#include "base/calendar.hpp"

#include <gtest/gtest.h>

namespace rlbpf {
namespace {

constexpr Nanos kMarch29Of2026 = 1'774'785'600 * kSecond;  // at noon, UTC
constexpr Nanos kOctober25Of2026 = kMarch29Of2026 + 210 * kDay;

std::string span_around(const std::string& zone, Nanos unit, Nanos wall) {
  const Calendar& calendar = *Calendar::find(zone, unit).value();
  const std::int64_t number = calendar.number_at(wall);
  return format_utc(calendar.start_of(number)) + " " + format_utc(calendar.start_of(number + 1));
}

TEST(Calendar, FollowsDaylightSaving) {
  EXPECT_EQ(span_around("Europe/Berlin", kDay, kMarch29Of2026), "2026-03-28T23:00:00Z 2026-03-29T22:00:00Z");
  EXPECT_EQ(span_around("Europe/Berlin", kDay, kOctober25Of2026),
            "2026-10-24T22:00:00Z 2026-10-25T23:00:00Z");
  EXPECT_EQ(span_around("Europe/Berlin", kWeek, kMarch29Of2026), "2026-03-22T23:00:00Z 2026-03-29T22:00:00Z");
  EXPECT_EQ(span_around("Europe/Berlin", kMonth, kMarch29Of2026),
            "2026-02-28T23:00:00Z 2026-03-31T22:00:00Z");
  EXPECT_EQ(span_around("Asia/Kolkata", kYear, kMarch29Of2026), "2025-12-31T18:30:00Z 2026-12-31T18:30:00Z");
}

// The first three change their clocks at midnight.
TEST(Calendar, EveryMomentIsInTheWindowOfItsNumber) {
  for (const char* zone : {"America/Havana", "America/Santiago", "Asia/Beirut", "Australia/Lord_Howe"}) {
    for (const Nanos unit : {kDay, kWeek, kMonth, kYear}) {
      const Calendar& calendar = *Calendar::find(zone, unit).value();
      for (Nanos wall = kMarch29Of2026 - 100 * kDay; wall < kMarch29Of2026 + 300 * kDay;
           wall += 59 * kMinute) {
        const std::int64_t number = calendar.number_at(wall);
        ASSERT_TRUE(calendar.start_of(number) <= wall && wall < calendar.start_of(number + 1))
            << zone << " " << format_utc(wall);
      }
    }
  }
}

}  // namespace
}  // namespace rlbpf
