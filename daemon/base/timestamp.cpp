#include "base/timestamp.hpp"

#include <chrono>
#include <limits>

#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr int kFirstYear = 1679;
constexpr int kLastYear = 2261;

class Scanner {
 public:
  explicit Scanner(std::string_view text) : rest_(text) {}

  bool take(std::string_view any_of) {
    if (rest_.empty() || !any_of.contains(rest_.front())) return false;
    rest_.remove_prefix(1);
    return true;
  }

  void expect(std::string_view any_of) { valid_ &= take(any_of); }

  int number(std::size_t least_digits, std::size_t most_digits, int most) {
    int value = 0;
    std::size_t digits = 0;
    for (; digits < most_digits && !rest_.empty() && is_digit(rest_.front());
         ++digits, rest_.remove_prefix(1))
      value = value * 10 + (rest_.front() - '0');
    valid_ &= digits >= least_digits && value <= most;
    return value;
  }

  int month_name() {
    const std::size_t at = std::string_view("JanFebMarAprMayJunJulAugSepOctNovDec").find(rest_.substr(0, 3));
    valid_ &= rest_.size() >= 3 && at != std::string_view::npos && at % 3 == 0;
    rest_.remove_prefix(std::min<std::size_t>(3, rest_.size()));
    return valid_ ? static_cast<int>(at / 3 + 1) : 1;
  }

  // Since the day began in UTC.
  Nanos time_and_zone() {
    Nanos time = number(1, 2, 24) * kHour;
    expect(":");
    time += number(2, 2, 59) * kMinute;
    if (take(":")) time += number(2, 2, 60) * kSecond;
    if (take(".,")) {
      for (Nanos unit = kSecond / 10; !rest_.empty() && is_digit(rest_.front()); unit /= 10)
        time += number(1, 1, 9) * unit;
    }
    take(" ");
    if (rest_ == "Z" || rest_ == "z" || rest_ == "UTC" || rest_ == "GMT") rest_ = {};
    if (rest_.empty()) return time;
    const int sign = rest_.front() == '-' ? -1 : 1;
    expect("+-");
    time -= sign * number(2, 2, 23) * kHour;
    if (take(":") || !rest_.empty()) time -= sign * number(2, 2, 59) * kMinute;
    return time;
  }

  std::optional<Nanos> finish(int year, int month, int day, Nanos time) const {
    const std::chrono::year_month_day date{std::chrono::year(year), std::chrono::month(month),
                                           std::chrono::day(day)};
    if (!valid_ || !rest_.empty() || !date.ok()) return std::nullopt;
    if (year < kFirstYear) return 0;
    if (year > kLastYear) return std::numeric_limits<Nanos>::max();
    return std::chrono::sys_days(date).time_since_epoch().count() * kDay + time;
  }

 private:
  std::string_view rest_;
  bool valid_ = true;
};

}  // namespace

std::optional<Nanos> parse_timestamp(std::string_view text) {
  if (const auto number = text.size() > 4 && text[4] != '-' ? parse_number<double>(text) : std::nullopt) {
    // Smaller numbers are more likely a spreadsheet's days, or a date without its dashes.
    const double seconds = *number >= 1e11 ? *number / 1000 : *number;
    if (!(seconds >= 1e8 && seconds < 9e9)) return std::nullopt;
    return static_cast<Nanos>(seconds * 1e6) * kMicrosecond;
  }
  Scanner scanner(text);
  const int year = scanner.number(4, 4, 9999);
  scanner.expect("-/");
  const int month = scanner.number(1, 2, 12);
  scanner.expect("-/");
  const int day = scanner.number(1, 2, 31);
  const Nanos time = scanner.take("Tt ") ? scanner.time_and_zone() : 0;
  return scanner.finish(year, month, day, time);
}

std::optional<Nanos> parse_log_time(std::string_view text) {
  Scanner scanner(text);
  const int day = scanner.number(1, 2, 31);
  scanner.expect("/");
  const int month = scanner.month_name();
  scanner.expect("/");
  const int year = scanner.number(4, 4, 9999);
  scanner.expect(":");
  const Nanos time = scanner.time_and_zone();
  return scanner.finish(year, month, day, time);
}

}  // namespace rlbpf
