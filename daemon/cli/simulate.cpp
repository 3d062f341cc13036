#include <sys/stat.h>
#include <unistd.h>

#include <future>

#include "base/log.hpp"
#include "base/text.hpp"
#include "cli/report.hpp"
#include "policy/parse.hpp"
#include "replay/log_reader.hpp"
#include "replay/replay.hpp"

namespace rlbpf {
namespace {

class ProgressBar {
 public:
  explicit ProgressBar(const std::vector<std::string>& paths) {
    for (const std::string& path : paths) {
      struct stat file{};
      if ((path == "-" ? fstat(STDIN_FILENO, &file) : stat(path.c_str(), &file)) == 0) size_ += file.st_size;
    }
  }
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar() {
    if (on_terminal_) std::fputs("\r\x1b[K", stderr);
  }

  void show(std::uint64_t bytes) {
    constexpr std::uint64_t kWidth = 40;
    if (!on_terminal_ || !throttle_.admit()) return;
    if (size_ == 0 || bytes > size_)
      return fmt::print(stderr, "\rreplaying {}", std::string_view("|/-\\")[++turns_ % 4]);
    fmt::print(stderr, "\r[{:<{}}] {}%", std::string(bytes * kWidth / size_, '#'), kWidth,
               bytes * 100 / size_);
  }

 private:
  const bool on_terminal_ = isatty(STDERR_FILENO) == 1;
  std::uint64_t size_ = 0;
  std::size_t turns_ = 0;
  log::Throttle throttle_{100 * kMillisecond};
};

void print_chart(const v1::Simulation& simulation) {
  constexpr std::array kBars{" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
  fmt::print("\nEach mark is {}\n", format_duration(static_cast<Nanos>(simulation.slot_seconds()) * kSecond));
  for (const auto& [name, field] : {std::pair("requests", &v1::Simulation::Slot::requests),
                                    {"refused", &v1::Simulation::Slot::refused}}) {
    std::int64_t peak = 0;
    for (const v1::Simulation::Slot& slot : simulation.chart())
      peak = std::max<std::int64_t>(peak, (slot.*field)());
    std::string marks;
    for (const v1::Simulation::Slot& slot : simulation.chart())
      marks += kBars.at(
          divide_up(static_cast<std::int64_t>(8 * (slot.*field)()), std::max<std::int64_t>(peak, 1)));
    fmt::print("  {:9}{}  peak {}\n", name, marks, peak);
  }
}

void print_clients(const google::protobuf::RepeatedPtrField<v1::Simulation::Client>& clients,
                   const char* what) {
  std::vector<Row> rows{{" ", "CLIENT", what}};
  for (const v1::Simulation::Client& client : clients)
    rows.push_back({" ", client.client(), std::to_string(client.count())});
  if (!clients.empty()) fmt::print("{}", format_table(rows));
}

void add_reading(const ReadingTotals& totals, v1::Simulation& simulation) {
  simulation.set_skipped(totals.skipped);
  for (const std::string& line : totals.first_skipped) simulation.add_first_skipped(printable(line, 400));
  for (const FormatUsage& usage : totals.usage.formats) {
    v1::Simulation::Format& format = *simulation.add_formats();
    format.set_name(usage.format);
    for (const std::string_view wrapper : split_any(usage.wrappers, " "))
      format.add_wrappers(std::string(wrapper));
    format.set_requests(usage.requests);
    format.set_files(usage.files);
    format.set_first_file(printable(usage.first_file, 400));
    for (std::size_t i = 0; i < kLogFieldCount; ++i) {
      if (usage.sources[i].empty()) continue;
      v1::Simulation::Field& field = *format.add_fields();
      field.set_name(std::string(kLogFieldNames[i]));
      field.set_source(printable(join(usage.sources[i], " or ")));
    }
  }
  for (const std::string& note : totals.usage.describe_doubts()) simulation.add_notes(note);
  if (totals.empty.empty()) return;
  simulation.add_notes(printable(totals.empty.front(), 400) +
                       (totals.empty.size() == 1
                            ? " is empty"
                            : fmt::format(" and {} more are empty", totals.empty.size() - 1)));
}

void print_format(const v1::Simulation::Format& format) {
  fmt::print("Read {} {} of {}{} as {}", format.requests(), format.requests() == 1 ? "line" : "lines",
             format.first_file(), format.files() > 1 ? fmt::format(" and {} more", format.files() - 1) : "",
             format.name());
  if (!format.wrappers().empty())
    fmt::print(", wrapped in {}", join({format.wrappers().begin(), format.wrappers().end()}, " and "));
  std::vector<Row> rows{{" ", "FIELD", "FROM"}};
  for (const v1::Simulation::Field& field : format.fields())
    rows.push_back({" ", field.name(), field.source()});
  fmt::print("\n{}\n", format_table(rows));
}

void print_simulation(const v1::Simulation& simulation) {
  for (const v1::Simulation::Format& format : simulation.formats()) print_format(format);
  if (simulation.requests() > 0) {
    fmt::print("{} requests from {} to {}\n{} limited ({:.2f}%), {} refused by a ban, {} denied\n",
               simulation.requests(), simulation.first(), simulation.last(), simulation.limited(),
               100.0 * static_cast<double>(simulation.limited()) / static_cast<double>(simulation.requests()),
               simulation.banned(), simulation.denied());
    if (simulation.waited() > 0)
      fmt::print("{} passed after waiting, {:.3f} s on average and {:.3f} s at most\n", simulation.waited(),
                 simulation.mean_wait_seconds(), simulation.longest_wait_seconds());
    print_chart(simulation);
  }
  for (const v1::Simulation::Limit& limit : simulation.limits()) {
    fmt::print("\n{}: {} allowed, {} limited{}{}\n", limit.name(), limit.allowed(), limit.limited(),
               limit.delayed() > 0 ? fmt::format(", {} made to wait", limit.delayed()) : "",
               limit.cost() > 0 ? fmt::format(", at a cost of {}", limit.cost()) : "");
    for (const v1::Simulation::Window& window : limit.windows()) {
      fmt::print("  now {}; of {}{} clients, {} would have spared 99%, and {} 99.9%\n", window.rate(),
                 window.sampled() ? "about " : "", window.clients(), window.spares_99_percent(),
                 window.spares_99_9_percent());
    }
    print_clients(limit.top_clients(), "LIMITED");
  }
  if (simulation.bans() > 0) fmt::print("\n{} bans\n", simulation.bans());
  print_clients(simulation.banned_clients(), "BANS");
  if (simulation.skipped() > 0) fmt::print("\n{} lines skipped:\n", simulation.skipped());
  for (const std::string& line : simulation.first_skipped()) fmt::print("  {}\n", line);
  for (const std::string& note : simulation.notes())
    fmt::print("{}Note: {}\n", &note == &simulation.notes(0) ? "\n" : "", note);
}

}  // namespace

Result<> simulate_policy(const Arguments& arguments) {
  const std::vector<std::string> logs =
      arguments.logs.empty() ? std::vector<std::string>{"-"} : arguments.logs;
  if (std::ranges::count(logs, "-") > 0 && (arguments.policy_path == "-" || isatty(STDIN_FILENO) == 1))
    return fail("name a log, or pipe one in");
  const Result<LogFormat> format = LogFormat::parse(arguments.log_format);
  RLBPF_CHECK(format);
  Diagnostics diagnostics;
  const LoadedPolicy loaded = load_policy(arguments.policy_path, diagnostics);
  if (!loaded.policy) return Failure(diagnostics.to_string());

  Replay replay(loaded.policy, arguments.host);
  const LogOptions options(*format, loaded.policy->client_ip, replay.reads_details());
  ReadingTotals totals;
  {
    // One batch is decided while the next is read.
    ProgressBar progress(logs);
    std::future<void> playing;
    RLBPF_CHECK(read_logs(logs, options, totals, [&](RequestBatch batch) {
      if (playing.valid()) playing.get();
      playing = std::async(std::launch::async, [&replay, batch = std::move(batch)] {
        batch.for_each([&](const LoggedRequest& request) { replay.play(request); });
      });
      progress.show(totals.bytes_read);
    }));
  }

  Result<v1::Simulation> simulation = replay.finish();
  add_reading(totals, *simulation);
  RLBPF_CHECK(report(arguments, simulation, print_simulation));
  if (!totals.unreadable.empty()) {
    const std::size_t count = totals.unreadable.size();
    return fail("no request could be read from {}; give only access logs\n  {}",
                count == 1 ? "one file" : fmt::format("{} files, of which this is the first", count),
                printable(totals.unreadable.front(), 600));
  }
  if (simulation->requests() == 0) return fail("the logs are empty; give an access log that has requests");
  return {};
}

}  // namespace rlbpf
