#include "app/feed_manager.hpp"

#include <unistd.h>

#include <algorithm>
#include <utility>

#include "base/crypto.hpp"
#include "base/files.hpp"
#include "base/log.hpp"
#include "policy/geoip_files.hpp"
#include "policy/jwt.hpp"
#include "policy/key_set.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kFirstFetchWait = 2 * kSecond;

}  // namespace

std::string FeedManager::stored_file(const Feed::Source& source) const {
  return folder_ + "/" + sha256_hex(source.location);
}

FeedManager::Followers FeedManager::attach(Policy& policy) const {
  Followers wanted;
  const auto follow = [&]<typename Kind>(std::shared_ptr<Kind>& feed) {
    if (!feed) return;
    std::shared_ptr<FeedFollower>& follower = wanted[feed->source()];
    if (const auto running = followers_.find(feed->source()); running != followers_.end())
      follower = running->second;
    if (!follower) follower = std::make_shared<FeedFollower>(feed, stored_file(feed->source()));
    feed = std::static_pointer_cast<Kind>(follower->feed());
  };
  if (const auto* written = dynamic_cast<const GeoIpFiles*>(policy.geoip.get())) {
    auto files = std::make_shared<GeoIpFiles>(*written);
    follow(files->asns);
    follow(files->countries);
    policy.geoip = std::move(files);
  }
  // Routes that share a verifier go on sharing one.
  std::map<std::shared_ptr<const JwtVerifier>, std::shared_ptr<JwtVerifier>> copies;
  for (Route& route : policy.routes) {
    if (!route.jwt || !route.jwt->key_set) continue;
    std::shared_ptr<JwtVerifier>& copy = copies[route.jwt];
    if (!copy) copy = std::make_shared<JwtVerifier>(*route.jwt);
    follow(copy->key_set);
    route.jwt = copy;
  }
  return wanted;
}

Result<> FeedManager::switch_to(Policy& policy, const std::function<Result<>()>& enforce) {
  Followers others = attach(policy);
  const Nanos deadline = steady_now() + kFirstFetchWait;
  for (const auto& [source, follower] : others) {
    if (followers_.contains(source)) continue;
    follower->await_first(deadline);
    // The follower logs its failures, and the daemon all notices at its start.
    if (const FeedStatus first = follower->status(); has_started_ && !first.loaded && first.failures == 0)
      log::warning("{}", first.notice);
  }
  Result<> enforced = enforce();
  if (enforced) {
    const std::lock_guard lock(mutex_);
    followers_.swap(others);
  }
  retire(others);
  if (enforced && !std::exchange(has_started_, true)) remove_unused_files();
  return enforced;
}

void FeedManager::retire(const Followers& followers) {
  std::erase_if(stopping_, [](const auto& follower) { return follower->has_stopped(); });
  for (const auto& [source, follower] : followers) {
    if (followers_.contains(source)) continue;
    follower->request_stop();
    stopping_.push_back(follower);
  }
}

// Only at the start, so that a rollback finds the keys of the policy before.
void FeedManager::remove_unused_files() const {
  for (const std::string& name : list_folder(folder_).value_or(std::vector<std::string>())) {
    const std::string path = folder_ + "/" + name;
    if (std::ranges::none_of(followers_,
                             [&](const auto& each) { return path.starts_with(stored_file(each.first)); }))
      unlink(path.c_str());
  }
}

std::vector<FeedStatus> FeedManager::status() const {
  const std::lock_guard lock(mutex_);
  std::vector<FeedStatus> all;
  for (const auto& [source, follower] : followers_) all.push_back(follower->status());
  return all;
}

}  // namespace rlbpf
