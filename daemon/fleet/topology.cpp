#include "fleet/topology.hpp"

#include <algorithm>

#include "base/log.hpp"
#include "base/text.hpp"
#include "fleet/cluster.hpp"

namespace rlbpf {
namespace {

RedisHealth health_of(const RedisLink& link) { return {link.ready(), link.is_healthy(), link.failure()}; }

class SingleServer final : public Topology {
 public:
  SingleServer(RedisContext& context, const RedisUrl& url, const std::string& probe_key)
      : link_(context, url.nodes.front(), url.login, probe_key) {}

  RedisLink* link_for(std::string_view) override { return &link_; }
  RedisHealth health() const override { return health_of(link_); }
  void tend() override { link_.tend(); }

 private:
  RedisLink link_;
};

class Sentinels final : public Topology {
 public:
  Sentinels(RedisContext& context, RedisUrl url, std::string probe_key)
      : context_(context), url_(std::move(url)), probe_key_(std::move(probe_key)) {
    for (const RedisNode& node : url_.nodes)
      sentinels_.push_back(std::make_unique<RedisLink>(context, node, url_.sentinel_login, ""));
  }

  RedisLink* link_for(std::string_view) override { return master_.get(); }

  RedisHealth health() const override {
    if (master_) return health_of(*master_);
    if (std::ranges::any_of(sentinels_, &RedisLink::usable)) return {.trouble = trouble_};
    return {.trouble = "no sentinel answers: " + sentinels_.front()->failure()};
  }

  void tend() override {
    for (const auto& sentinel : sentinels_) sentinel->tend();
    if (named_ && (!master_ || master_->node() != *named_)) {
      log::info("the sentinels name {} as Redis's master", named_->to_string());
      const auto former =
          std::exchange(master_, std::make_unique<RedisLink>(context_, *named_, url_.login, probe_key_));
    }
    if (master_) master_->tend();
    if (context_.loop.now().steady >= next_question_) ask_for_master();
  }

 private:
  static constexpr Nanos kQuestionPeriod = 250 * kMillisecond;

  // Stays with one sentinel while its answer works, as one that is cut off may name an old master.
  void ask_for_master() {
    if (!master_ || !master_->usable()) ++turn_;
    for (std::size_t tried = 0; !sentinels_[turn_ % sentinels_.size()]->ready(); ++turn_) {
      if (++tried == sentinels_.size()) return;
    }
    next_question_ = context_.loop.now().steady + kQuestionPeriod;
    sentinels_[turn_ % sentinels_.size()]->send(
        {"SENTINEL", "get-master-addr-by-name", url_.master_name}, [this](const redisReply* reply) {
          if (is_array(reply, 2)) {
            named_ = {std::string(text_of(*reply->element[0])),
                      parse_number<std::uint16_t>(text_of(*reply->element[1])).value_or(1)};
          } else if (reply != nullptr && reply->type == REDIS_REPLY_ERROR) {
            trouble_ = "the sentinel refused to name the master: " + printable(text_of(*reply));
          } else if (reply != nullptr) {
            trouble_ = fmt::format("the sentinel knows no master named '{}'", url_.master_name);
          }
        });
  }

  RedisContext& context_;
  const RedisUrl url_;
  const std::string probe_key_;
  std::optional<RedisNode> named_;
  std::string trouble_;
  std::size_t turn_ = 0;
  Nanos next_question_ = 0;
  std::vector<std::unique_ptr<RedisLink>> sentinels_;
  std::unique_ptr<RedisLink> master_;
};

}  // namespace

std::unique_ptr<Topology> Topology::of(RedisContext& context, const RedisUrl& url,
                                       const std::string& probe_prefix) {
  // A fixed window reads its id from the end of its key, and this one is long past.
  const std::string probe_key = probe_prefix + ":0";
  switch (url.kind) {
    case RedisUrl::Kind::sentinel: return std::make_unique<Sentinels>(context, url, probe_key);
    case RedisUrl::Kind::cluster: return std::make_unique<Cluster>(context, url, probe_prefix);
    default: return std::make_unique<SingleServer>(context, url, probe_key);
  }
}

}  // namespace rlbpf
