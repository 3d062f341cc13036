#include "replay/log_reader.hpp"

#include <sys/stat.h>

#include <algorithm>
#include <limits>
#include <list>
#include <map>

#include "replay/log_splitter.hpp"

namespace rlbpf {
namespace {

constexpr std::int64_t kDisorderSeconds = 300;
constexpr std::int64_t kNoSecond = std::numeric_limits<std::int64_t>::max();
constexpr std::size_t kNamedLines = 5;

// One log, as a queue of its seconds.
class LogFile {
 public:
  LogFile(const std::string& path, const LogOptions& options, ReadingTotals& totals)
      : name_(path == "-" ? "<stdin>" : path), totals_(totals), parser_(options) {
    Descriptor file(path == "-" ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                                : open(path.c_str(), O_RDONLY | O_CLOEXEC));
    if (!file) failure_ = describe_errno();
    if (file) lines_.emplace(std::move(file));
  }

  // Reads on until its earliest second can gain no more lines.
  Result<> settle() {
    while (lines_ && (seconds_.empty() || earliest() + kDisorderSeconds >= reached_)) read_chunk();
    return outcome();
  }

  // Reads only enough to name a second before which it will give nothing.
  Result<std::int64_t> find_beginning() {
    while (lines_ && reached_ == 0) read_chunk();
    RLBPF_CHECK(outcome());
    return lines_ ? std::min(earliest(), reached_ - kDisorderSeconds) : earliest();
  }

  std::int64_t earliest() const { return seconds_.empty() ? kNoSecond : seconds_.begin()->first; }

  RequestBatch take_earliest() {
    current_ = nullptr;
    return std::move(seconds_.extract(seconds_.begin()).mapped());
  }

 private:
  Result<> outcome() const {
    if (!failure_.empty()) return fail("cannot read {}: {}; give the path of an access log", name_, failure_);
    return {};
  }

  void read_chunk() {
    const Result<bool> has_more =
        lines_->read_chunk([this](auto line, auto fault) { take_line(line, fault); });
    totals_.bytes_read += lines_->stored_bytes_read() - std::exchange(offset_, lines_->stored_bytes_read());
    if (!has_more) failure_ = has_more.error();
    if (has_more.value_or(false)) return;
    lines_.reset();
    totals_.usage.add(parser_.usage(), name_);
    if (!parser_.usage().formats.empty()) return;
    if (cause_.empty()) {
      totals_.empty.push_back(name_);
    } else {
      totals_.unreadable.push_back(cause_);
    }
  }

  void take_line(std::string_view line, std::string_view fault) {
    ++line_number_;
    if (!fault.empty()) return skip(fault);
    if (const LineFault why = parser_.parse(line, request_)) {
      if (why != LogLineParser::kNothingToRead) skip(why);
      return;
    }
    const std::int64_t second = request_.time / kSecond;
    if (second + kDisorderSeconds < reached_)
      return skip("it is more than five minutes out of order; give each log as a file of its own");
    if (current_ == nullptr || second != recent_[2]) current_ = &seconds_[second];
    current_->add(request_);
    // It takes three lines to move the clock, so that one wild time does not make all the rest late.
    recent_ = {recent_[1], recent_[2], second};
    reached_ = std::max(reached_, std::ranges::min(recent_));
  }

  void skip(std::string_view why) {
    const auto describe = [&] { return fmt::format("{}:{}: {}", name_, line_number_, why); };
    if (++totals_.skipped <= kNamedLines) totals_.first_skipped.push_back(describe());
    // A banner may come first, so a line in a known format says more of what is wrong with the file.
    const bool is_specific = why != LogLineParser::kUnknownFormat;
    if (cause_.empty() || (is_specific && !is_cause_specific_)) cause_ = describe();
    is_cause_specific_ |= is_specific;
  }

  const std::string name_;
  ReadingTotals& totals_;
  std::optional<LogSplitter> lines_;
  std::string failure_;
  std::string cause_;
  bool is_cause_specific_ = false;
  std::uint64_t offset_ = 0;
  std::uint64_t line_number_ = 0;
  LogLineParser parser_;
  LoggedRequest request_;
  std::map<std::int64_t, RequestBatch> seconds_;
  RequestBatch* current_ = nullptr;
  std::array<std::int64_t, 3> recent_{};
  std::int64_t reached_ = 0;
};

// The logs, by the second at which each must be opened. A load balancer writes thousands of small files, and
// each compressed one takes megabytes while it is open.
Result<std::multimap<std::int64_t, std::string>> schedule_logs(const std::vector<std::string>& paths,
                                                               const LogOptions& options) {
  std::multimap<std::int64_t, std::string> waiting;
  for (const std::string& path : paths) {
    Result<std::int64_t> beginning = 0;
    struct stat status{};
    // A pipe cannot be read twice.
    if (paths.size() > 1 && path != "-" && stat(path.c_str(), &status) == 0 && S_ISREG(status.st_mode)) {
      ReadingTotals discarded;
      beginning = LogFile(path, options, discarded).find_beginning();
      RLBPF_CHECK(beginning);
    }
    waiting.emplace(*beginning, path);
  }
  return waiting;
}

}  // namespace

void RequestBatch::add(const LoggedRequest& request) {
  Head head{request.time, request.client};
  for (std::size_t i = 0; i < LoggedRequest::kTexts; ++i)
    head.sizes[i] = std::min<std::size_t>(request.texts[i].size(), 0xffff);
  bytes_.append(reinterpret_cast<const char*>(&head), sizeof head);
  for (std::size_t i = 0; i < LoggedRequest::kTexts; ++i) {
    if (head.sizes[i] > 0) bytes_.append(request.texts[i].data(), head.sizes[i]);
  }
  sorted_ &= std::exchange(latest_, request.time) <= request.time;
}

void RequestBatch::sort() {
  if (sorted_) return;
  std::vector<LoggedRequest> requests;
  for_each([&](const LoggedRequest& request) { requests.push_back(request); });
  std::ranges::stable_sort(requests, {}, &LoggedRequest::time);
  RequestBatch sorted;
  for (const LoggedRequest& request : requests) sorted.add(request);
  *this = std::move(sorted);
}

Result<> read_logs(const std::vector<std::string>& paths, const LogOptions& options, ReadingTotals& totals,
                   const std::function<void(RequestBatch)>& take) {
  auto waiting = schedule_logs(paths, options);
  RLBPF_CHECK(waiting);
  std::list<LogFile> files;
  RequestBatch ready;
  while (true) {
    files.remove_if([](const LogFile& file) { return file.earliest() == kNoSecond; });
    const std::int64_t second =
        files.empty() ? kNoSecond : std::ranges::min_element(files, {}, &LogFile::earliest)->earliest();
    if (!waiting->empty() && waiting->begin()->first <= second) {
      RLBPF_CHECK(files.emplace_back(waiting->begin()->second, options, totals).settle());
      waiting->erase(waiting->begin());
      continue;
    }
    if (files.empty()) break;
    RequestBatch merged;
    for (LogFile& file : files) {
      if (file.earliest() != second) continue;
      if (merged.bytes() == 0) {
        merged = file.take_earliest();
      } else {
        file.take_earliest().for_each([&](const LoggedRequest& request) { merged.add(request); });
      }
      RLBPF_CHECK(file.settle());
    }
    merged.sort();
    ready.append(merged);
    if (ready.bytes() >= LogSplitter::kChunkBytes) take(std::exchange(ready, {}));
  }
  take(std::move(ready));
  return {};
}

}  // namespace rlbpf
