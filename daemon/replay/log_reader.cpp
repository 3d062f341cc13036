#include "replay/log_reader.hpp"

#include <unistd.h>
#include <zlib.h>

#include <algorithm>
#include <list>
#include <map>
#include <memory>

#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr std::int64_t kDisorderSeconds = 300;
constexpr std::size_t kChunkBytes = 256 << 10;
constexpr std::size_t kNamedLines = 5;

// One log, as a queue of its seconds.
class LogFile {
 public:
  LogFile(const std::string& path, bool with_details, ReadingTotals& totals)
      : name_(path == "-" ? "<stdin>" : path),
        with_details_(with_details),
        totals_(totals),
        file_(path == "-" ? gzdopen(dup(STDIN_FILENO), "rb") : gzopen(path.c_str(), "rbe"), gzclose) {
    if (file_) gzbuffer(file_.get(), kChunkBytes / 2);
    if (!file_) failure_ = describe_errno();
  }

  // Reads on until its earliest second can gain no more lines.
  Result<> settle() {
    while (file_ && (seconds_.empty() || seconds_.begin()->first + kDisorderSeconds >= reached_))
      read_chunk();
    if (!failure_.empty())
      return fail("cannot read {}: {}; give a plain or gzip access log", name_, failure_);
    return {};
  }

  std::int64_t earliest() const {
    return seconds_.empty() ? std::numeric_limits<std::int64_t>::max() : seconds_.begin()->first;
  }

  RequestBatch take_earliest() {
    current_ = nullptr;
    return std::move(seconds_.extract(seconds_.begin()).mapped());
  }

 private:
  void read_chunk() {
    const std::size_t kept = text_.size();
    int count = 0;
    text_.resize_and_overwrite(kept + kChunkBytes, [&](char* bytes, std::size_t) {
      return kept + std::max(0, count = gzread(file_.get(), bytes + kept, kChunkBytes));
    });
    if (const std::int64_t offset = gzoffset(file_.get()); offset > offset_)
      totals_.bytes_read += offset - std::exchange(offset_, offset);
    std::string_view rest = text_;
    while (rest.contains('\n')) take_line(take_until(rest, '\n'));
    if (count <= 0) {
      take_line(rest);
      int code = Z_OK;
      gzerror(file_.get(), &code);
      if (code == Z_ERRNO) failure_ = describe_errno();
      if (code != Z_OK && code != Z_ERRNO) skip("the gzip data is cut off or damaged here");
      file_.reset();
    } else if (rest.size() > 4 * kChunkBytes) {
      rest = rest.substr(rest.size());
    }
    text_.erase(0, text_.size() - rest.size());
  }

  void take_line(std::string_view line) {
    ++line_number_;
    if (line.starts_with("\xef\xbb\xbf")) line.remove_prefix(3);
    line = trim(line);
    if (line.empty()) return;
    if (const char* why = parser_.parse(line, request_)) return skip(why);
    const std::int64_t second = request_.time / kSecond;
    if (second + kDisorderSeconds < reached_)
      return skip("it is more than five minutes out of order; give each log as a file of its own");
    if (!with_details_)
      std::fill(request_.texts.begin() + LoggedRequest::kReferer, request_.texts.end(), std::string_view());
    if (current_ == nullptr || second != recent_[2]) current_ = &seconds_[second];
    current_->add(request_);
    // It takes three lines to move the clock, so that one wild time does not make all the rest late.
    recent_ = {recent_[1], recent_[2], second};
    reached_ = std::max(reached_, std::ranges::min(recent_));
  }

  void skip(std::string_view why) {
    if (++totals_.skipped <= kNamedLines)
      totals_.first_skipped.push_back(fmt::format("{}:{}: {}", name_, line_number_, why));
  }

  const std::string name_;
  const bool with_details_;
  ReadingTotals& totals_;
  std::unique_ptr<gzFile_s, int (*)(gzFile)> file_;
  std::string failure_;
  std::string text_;
  std::int64_t offset_ = 0;
  std::uint64_t line_number_ = 0;
  LogLineParser parser_;
  LoggedRequest request_;
  std::map<std::int64_t, RequestBatch> seconds_;
  RequestBatch* current_ = nullptr;
  std::array<std::int64_t, 3> recent_{};
  std::int64_t reached_ = 0;
};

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

Result<> read_logs(const std::vector<std::string>& paths, bool with_details, ReadingTotals& totals,
                   const std::function<void(RequestBatch)>& take) {
  std::list<LogFile> files;
  for (const std::string& path : paths) RLBPF_CHECK(files.emplace_back(path, with_details, totals).settle());
  RequestBatch ready;
  while (!files.empty()) {
    const std::int64_t second = std::ranges::min_element(files, {}, &LogFile::earliest)->earliest();
    if (second == std::numeric_limits<std::int64_t>::max()) break;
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
    if (ready.bytes() >= kChunkBytes) take(std::exchange(ready, {}));
  }
  take(std::move(ready));
  return {};
}

}  // namespace rlbpf
