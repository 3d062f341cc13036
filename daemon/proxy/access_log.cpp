#include "proxy/access_log.hpp"

#include <sys/stat.h>

#include <algorithm>

#include "base/json_text.hpp"
#include "base/log.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kMostWaitingBytes = 16 << 20;

void add_field(std::string& line, std::string_view name, std::string_view value) {
  line.append(",\"").append(name).append("\":");
  append_json_string(line, value);
}

}  // namespace

void begin_access_line(std::string& line, const RequestHead& head, std::string_view host, Address client,
                       Nanos wall) {
  thread_local std::pair<Nanos, std::string> second;
  if (second.first != wall / kSecond) second = {wall / kSecond, format_utc(wall)};
  line.clear();
  fmt::format_to(std::back_inserter(line), R"({{"time":"{}.{:06}Z","client":")",
                 std::string_view(second.second).substr(0, second.second.size() - 1),
                 wall % kSecond / kMicrosecond);
  client.append_to(line);
  line += '"';
  add_field(line, "method", head.method);
  add_field(line, "host", host);
  add_field(line, "path", head.target.substr(0, head.target.find('?')));
  add_field(line, "protocol", head.protocol);
  for (const Header& header : head.headers) {
    if (!equals_ignoring_case(header.name, "User-Agent")) continue;
    add_field(line, "user_agent", header.value);
    break;
  }
}

void end_access_line(std::string& line, std::string_view verdict, std::string_view limit, int status,
                     std::uint64_t body_bytes, Nanos duration) {
  add_field(line, "verdict", verdict);
  if (!limit.empty()) add_field(line, "limit", limit);
  fmt::format_to(std::back_inserter(line), ",\"status\":{},\"bytes\":{},\"seconds\":{:.6f}}}\n", status,
                 body_bytes, to_seconds(duration));
}

Result<std::unique_ptr<AccessLog>> AccessLog::open(const std::string& path) {
  auto log = std::make_unique<AccessLog>();
  log->path_ = path;
  RLBPF_CHECK(log->open_file());
  log->thread_ = std::jthread([self = log.get()](const std::stop_token& stop) { self->write_until(stop); });
  return log;
}

Result<> AccessLog::open_file() {
  const bool is_new = access(path_.c_str(), F_OK) != 0;
  Descriptor file(path_ == "-" ? fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0)
                               : ::open(path_.c_str(), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600));
  if (!file)
    return fail("cannot open the access log {}: {}; give a path that this user may write", path_,
                describe_errno());
  if (is_new && path_ != "-") fchmod(file.get(), 0640);
  file_ = std::move(file);
  return {};
}

void AccessLog::append(std::string_view lines) {
  const std::lock_guard lock(mutex_);
  if (waiting_.size() > kMostWaitingBytes) {
    lines_lost_ += std::ranges::count(lines, '\n');
    return;
  }
  waiting_ += lines;
  wakeup_.notify_one();
}

void AccessLog::reopen() {
  const std::lock_guard lock(mutex_);
  must_reopen_ = true;
  wakeup_.notify_one();
}

void AccessLog::write_until(const std::stop_token& stop) {
  static log::Throttle throttle(kMinute);
  std::string lines;
  for (std::unique_lock lock(mutex_);
       wakeup_.wait(lock, stop, [&] { return must_reopen_ || !waiting_.empty(); }); lock.lock()) {
    lines.clear();
    lines.swap(waiting_);
    const bool reopens = std::exchange(must_reopen_, false);
    lock.unlock();
    if (const Result<> opened = reopens ? open_file() : Result<>(); !opened) log::error("{}", opened.error());
    std::string_view rest = lines;
    for (ssize_t written = 0; !rest.empty() && (written = write(file_.get(), rest.data(), rest.size())) > 0;)
      rest.remove_prefix(written);
    if (!rest.empty() && throttle.admit())
      log::warning("cannot write the access log {}: {}", path_, describe_errno());
    lines_lost_ += std::ranges::count(rest, '\n');
  }
}

}  // namespace rlbpf
