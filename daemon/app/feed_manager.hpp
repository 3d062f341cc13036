#pragma once

#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <vector>

#include "app/feed_follower.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// Follows the feeds of the policy in force, and carries them from one policy to the next.
class FeedManager {
 public:
  explicit FeedManager(const std::string& state_folder) : folder_(state_folder + "/jwks") {}

  // Points `policy` at feeds that are followed, gives new ones a moment to arrive, and calls `enforce`.
  // A feed that cannot be read is no failure. One call at a time.
  Result<> switch_to(Policy& policy, const std::function<Result<>()>& enforce);
  // Safe from any thread.
  std::vector<FeedStatus> status() const;

 private:
  using Followers = std::map<Feed::Source, std::shared_ptr<FeedFollower>>;

  Followers attach(Policy& policy) const;
  void retire(const Followers& followers);
  std::string stored_file(const Feed::Source& source) const;
  void remove_unused_files() const;

  const std::string folder_;
  bool has_started_ = false;
  mutable std::mutex mutex_;  // for changing `followers_`, and for reading it outside switch_to()
  Followers followers_;
  std::vector<std::shared_ptr<FeedFollower>> stopping_;
};

}  // namespace rlbpf
