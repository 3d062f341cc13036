#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "base/clock.hpp"
#include "base/result.hpp"

namespace rlbpf {

// Numbers the days, weeks, months or years of one time zone. A week starts on Monday.
class Calendar {
 public:
  // `unit` is kDay, kWeek, kMonth or kYear. A calendar is never freed, as counts outlive their policy.
  static Result<const Calendar*> find(const std::string& zone, Nanos unit);
  static bool has_unit(Nanos period) {
    return period == kDay || period == kWeek || period == kMonth || period == kYear;
  }

  ~Calendar();

  const std::string& zone() const { return name_; }
  // Counted from the one in which 1970 began.
  std::int64_t number_at(Nanos wall) const;
  Nanos start_of(std::int64_t number) const;

 private:
  struct Zone;

  Calendar(std::string name, Nanos unit, std::unique_ptr<Zone> zone);

  std::string name_;
  Nanos unit_;
  std::unique_ptr<Zone> zone_;
};

}  // namespace rlbpf
