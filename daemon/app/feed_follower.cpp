#include "app/feed_follower.hpp"

#include <google/protobuf/wrappers.pb.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <limits>

#include "app/file_stamp.hpp"
#include "app/state_file.hpp"
#include "base/files.hpp"
#include "base/log.hpp"
#include "net/download.hpp"
#include "policy/key_set.hpp"

namespace rlbpf {
namespace {

constexpr std::chrono::milliseconds kFeedTick{250};
constexpr Nanos kFetchTimeout = 10 * kSecond;

}  // namespace

bool FetchSchedule::take_turn(Nanos now, bool saw_unknown_key) {
  wanted_early_ |= saw_unknown_key;
  if (now < due_) {
    if (!wanted_early_ || now < next_early_) return false;
    next_early_ = now + kMinute;
  }
  wanted_early_ = false;
  return true;
}

void FetchSchedule::note_outcome(Nanos now, bool succeeded) {
  due_ = now + (succeeded ? period_ : std::min(retry_delay_, period_));
  retry_delay_ = succeeded ? kSecond : std::min(2 * retry_delay_, 30 * kSecond);
}

FeedFollower::FeedFollower(std::shared_ptr<Feed> feed, std::string stored_file)
    : feed_(std::move(feed)), stored_file_(std::move(stored_file)), schedule_(feed_->source().period) {
  feed_->source().is_url() ? restore() : follow_file();
  thread_ = std::jthread([this](const std::stop_token& stop) { run(stop); });
}

void FeedFollower::run(const std::stop_token& stop) {
  while (!stop.stop_requested()) {
    feed_->source().is_url() ? follow_url(stop) : follow_file();
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, stop, kFeedTick, [] { return false; });
  }
  stopped_ = true;
}

void FeedFollower::follow_file() {
  std::string stamp = stamp_of_file(feed_->source().location);
  if (stamp == version_ && steady_now() < file_retry_at_) return;
  version_ = std::move(stamp);
  const Result<> loaded = feed_->load_file();
  // The cause may lie outside the file, such as a want of memory.
  file_retry_at_ = loaded ? std::numeric_limits<Nanos>::max() : steady_now() + kMinute;
  record(loaded, true);
}

void FeedFollower::follow_url(const std::stop_token& stop) {
  if (!schedule_.take_turn(steady_now(), dynamic_cast<KeySet&>(*feed_).take_unknown_key())) return;
  const std::string before = version_;
  Result<> fetched = fetch(stop);
  if (stop.stop_requested()) return;
  schedule_.note_outcome(steady_now(), fetched.has_value());
  if (!fetched) fetched = fail("{}: {}", shown_location(), fetched.error());
  record(fetched, version_ != before);
}

Result<> FeedFollower::fetch(const std::stop_token& stop) {
  const auto url = WebUrl::parse(feed_->source().location);
  RLBPF_CHECK(url);
  auto body = download(*url, {feed_->source().ca_file, kFetchTimeout, KeySet::kMostBytes}, stop);
  RLBPF_CHECK(body);
  RLBPF_CHECK(dynamic_cast<KeySet&>(*feed_).load(*body));
  if (*body == version_ && is_stored_) return {};
  version_ = std::move(*body);
  google::protobuf::BytesValue stored;
  stored.set_value(version_);
  Result<> written = make_folders(parent_folder(stored_file_), 0700);
  if (written) written = write_state_file(stored_file_, stored);
  is_stored_ = written.has_value();
  if (!written) return fail("its keys will not survive a restart: {}", written.error());
  return {};
}

void FeedFollower::restore() {
  if (access(stored_file_.c_str(), F_OK) != 0) return;
  google::protobuf::BytesValue stored;
  Result<> restored = read_state_file(stored_file_, stored);
  if (restored) restored = dynamic_cast<KeySet&>(*feed_).load(stored.value());
  if (!restored)
    return log::warning("the stored keys of {} are lost: {}", shown_location(), restored.error());
  version_ = stored.value();
  is_stored_ = true;
}

void FeedFollower::record(const Result<>& outcome, bool changed) {
  const auto describe = [](const Result<>& each) { return each ? "" : each.error(); };
  bool is_news = false;
  {
    const std::lock_guard lock(mutex_);
    is_news = !outcome_ || describe(*outcome_) != describe(outcome);
    outcome_ = outcome;
    if (!outcome) ++failures_;
  }
  changed_.notify_all();
  if (outcome && (changed || is_news)) log::info("{}: {} is loaded", feed_->source().field, shown_location());
  if (!outcome && is_news) log::warning("{}", status().notice);
}

void FeedFollower::await_first(Nanos deadline) const {
  std::unique_lock lock(mutex_);
  changed_.wait_for(lock, std::chrono::nanoseconds(deadline - steady_now()),
                    [this] { return outcome_.has_value() || feed_->is_loaded(); });
}

// A URL's query may hold a secret.
std::string FeedFollower::shown_location() const {
  const Feed::Source& source = feed_->source();
  return source.is_url() ? source.location.substr(0, source.location.find('?')) : source.location;
}

FeedStatus FeedFollower::status() const {
  const std::lock_guard lock(mutex_);
  FeedStatus status{.field = feed_->source().field,
                    .location = shown_location(),
                    .loaded = feed_->is_loaded(),
                    .failures = failures_,
                    .misses = feed_->misses()};
  if (outcome_ ? outcome_->has_value() : status.loaded) return status;
  status.notice = fmt::format(
      "{}: {}; {}", status.field, outcome_ ? outcome_->error() : status.location + " has not answered yet",
      status.loaded ? "the last good version stays in use" : feed_->effect_of_absence());
  return status;
}

}  // namespace rlbpf
