#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>

#include "base/text.hpp"
#include "cli/report.hpp"

namespace rlbpf {
namespace {

// Every text is escaped here too, whatever daemon answered.
std::string section(const std::string& heading,
                    const google::protobuf::RepeatedPtrField<v1::Top::Row>& entries) {
  std::vector<Row> rows{{heading, "", "PASSED/S", "REFUSED/S"}};
  const bool has_costs =
      std::ranges::any_of(entries, [](const v1::Top::Row& entry) { return entry.cost_per_second() > 0; });
  if (has_costs) rows.front().emplace_back("COST/S");
  for (const v1::Top::Row& entry : entries) {
    const auto name = printable(entry.name());
    const auto client = printable(entry.client());
    if (entry.passed_per_second() + entry.refused_per_second() + entry.cost_per_second() == 0) continue;
    rows.push_back({client.empty() ? name : client, client.empty() ? "" : name,
                    fmt::format("{:.0f}", entry.passed_per_second()),
                    fmt::format("{:.0f}", entry.refused_per_second())});
    if (has_costs) rows.back().push_back(fmt::format("{:.0f}", entry.cost_per_second()));
  }
  return rows.size() == 1 ? "" : "\n" + format_table(rows);
}

std::string describe_top(const v1::Top& top) {
  const std::string tables = section("PACKET RULE", top.rules()) +
                             section("SOURCE (sampled)", top.sources()) + section("LIMIT", top.limits()) +
                             section("KEY", top.keys()) + section("COSTLIEST KEY", top.costly_keys());
  return fmt::format("{}, over {:.1f} s; {} bans\n{}", format_utc(wall_now()), top.seconds(), top.bans(),
                     tables.empty() ? "\nno traffic meets a rule or limit\n" : tables);
}

void print_budget(const v1::KeyBudget& budget) {
  fmt::print("{} of {}, counted {}\n", budget.key(), budget.limit(),
             budget.shared() ? "across the fleet" : "on this gateway");
  std::vector<Row> rows{{"RATE", "REMAINING", "RESETS IN"}};
  for (const v1::KeyBudget::Window& window : budget.windows()) {
    rows.push_back({window.rate(), std::to_string(window.remaining()),
                    format_duration(static_cast<Nanos>(window.reset_seconds()) * kSecond)});
    if (!window.route().empty()) rows.back().push_back("on " + window.route());
    if (window.used() > window.limit())
      rows.back().push_back(fmt::format("{} over", window.used() - window.limit()));
  }
  fmt::print("{}", budget.windows().empty() ? "it has no rates, so it is not limited\n" : format_table(rows));
}

template <typename Request>
Result<> report_key(const Arguments& arguments) {
  Request request;
  request.set_limit(as_utf8(arguments.limit));
  request.set_key(arguments.key);
  return report(arguments, ask_daemon(arguments, request), print_budget);
}

}  // namespace

Result<> show_top(const Arguments& arguments) {
  int tables = 4;
  if (arguments.duration > 10 * kSecond) return fail("--interval may be up to 10s");
  const bool is_live = isatty(STDOUT_FILENO) == 1 && !arguments.json && !arguments.once;
  v1::GetTopRequest request;
  request.set_seconds(to_seconds(arguments.duration));
  do {
    winsize window{};
    if (is_live && ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_row > 0)
      request.set_rows(std::max(3, (window.ws_row - 2) / tables - 2));
    RLBPF_CHECK(report(arguments, ask_daemon(arguments, request), [&](const v1::Top& top) {
      fmt::print("{}{}", is_live ? "\x1b[H\x1b[J" : "", describe_top(top));
      if (!top.costly_keys().empty()) tables = 5;
    }));
  } while (is_live && std::fflush(stdout) == 0);
  return {};
}

Result<> show_key(const Arguments& arguments) { return report_key<v1::GetKeyRequest>(arguments); }
Result<> reset_key(const Arguments& arguments) { return report_key<v1::ResetKeyRequest>(arguments); }

}  // namespace rlbpf
