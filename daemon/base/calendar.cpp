#include "base/calendar.hpp"

#include <absl/time/time.h>

#include <algorithm>
#include <map>
#include <mutex>

#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr absl::CivilDay kFirstDay(1970, 1, 1);
constexpr absl::CivilDay kFirstMonday(1969, 12, 29);

// The library would also take a file's path, and "localtime", which differs between gateways.
bool is_zone_name(std::string_view name) {
  const auto is_allowed = [](char c) { return is_alphanumeric(c) || std::string_view("/_+-").contains(c); };
  return !name.empty() && name.front() != '/' && name != "localtime" && std::ranges::all_of(name, is_allowed);
}

}  // namespace

struct Calendar::Zone {
  absl::TimeZone rules;
};

Calendar::Calendar(std::string name, Nanos unit, std::unique_ptr<Zone> zone)
    : name_(std::move(name)), unit_(unit), zone_(std::move(zone)) {}

Calendar::~Calendar() = default;

Result<const Calendar*> Calendar::find(const std::string& zone, Nanos unit) {
  static std::mutex mutex;
  static auto& known = *new std::map<std::pair<std::string, Nanos>, std::unique_ptr<Calendar>>;
  auto loaded = std::make_unique<Zone>();
  if (!is_zone_name(zone) || !absl::LoadTimeZone(zone, &loaded->rules))
    return fail("'{}' is not a time zone of this host's tzdata, such as Europe/Berlin or UTC",
                printable(zone));
  const std::lock_guard lock(mutex);
  std::unique_ptr<Calendar>& calendar = known[{zone, unit}];
  if (!calendar) calendar.reset(new Calendar(zone, unit, std::move(loaded)));
  return calendar.get();
}

std::int64_t Calendar::number_at(Nanos wall) const {
  const absl::CivilDay day = absl::ToCivilDay(absl::FromUnixNanos(wall), zone_->rules);
  const std::int64_t number = unit_ == kDay     ? day - kFirstDay
                              : unit_ == kWeek  ? (day - kFirstMonday) / 7
                              : unit_ == kMonth ? absl::CivilMonth(day) - absl::CivilMonth(kFirstDay)
                                                : day.year() - kFirstDay.year();
  // A clock that is set back over midnight shows the old date again, but the new day has begun.
  return wall >= start_of(number + 1) ? number + 1 : number;
}

Nanos Calendar::start_of(std::int64_t number) const {
  const absl::CivilDay day = unit_ == kDay     ? kFirstDay + number
                             : unit_ == kWeek  ? kFirstMonday + 7 * number
                             : unit_ == kMonth ? absl::CivilDay(absl::CivilMonth(kFirstDay) + number)
                                               : absl::CivilDay(absl::CivilYear(kFirstDay) + number);
  return absl::ToUnixNanos(absl::FromCivil(day, zone_->rules));
}

}  // namespace rlbpf
