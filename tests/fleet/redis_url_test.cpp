#include "fleet/redis_url.hpp"

#include <gmock/gmock.h>

#include "fleet/cluster.hpp"
#include "support/must.hpp"

namespace rlbpf::test {
namespace {

TEST(RedisUrl, ReadsEveryForm) {
  const struct {
    const char* text;
    const char* shown;
    const char* user = "";
    const char* password = "";
  } cases[] = {
      {"redis://cache", "redis://cache:6379"},
      {"cache:7000", "redis://cache:7000"},
      {"[::1]:7000", "redis://[::1]:7000"},
      {"/run/redis%41.sock", "unix:///run/redis%41.sock"},
      {"REDIS://cache/", "redis://cache:6379"},
      {"redis://:s%40cret@[::1]:7000/3", "redis://[::1]:7000/3", "", "s@cret"},
      {"redis://hunter2@cache", "redis://cache:6379", "", "hunter2"},
      {"rediss://app:p@s/s?w:d@cache:6380", "rediss://cache:6380", "app", "p@s/s?w:d"},
      {"unix:///run/redis@1.sock?db=2&password=a@b", "unix:///run/redis@1.sock", "", "a@b"},
      {"unix://app:word@/run/redis.sock", "unix:///run/redis.sock", "app", "word"},
      {"redis+sentinel://:word@a,b:26380/main/1", "redis+sentinel://a:26379,b:26380/main/1", "", "word"},
      {"rediss+cluster://a:7000,b", "rediss+cluster://a:7000,b:6379"},
  };
  for (const auto& each : cases) {
    const RedisUrl url = must(RedisUrl::parse(each.text));
    EXPECT_EQ(url.to_string(), each.shown);
    EXPECT_EQ(url.login.user, each.user);
    EXPECT_EQ(url.login.password, each.password);
  }
}

TEST(RedisUrl, ErrorsQuoteNothing) {
  for (const char* text : {"hunter2", "app:hunter2", "hunter2@cache:6379", "hunter2,a:1,b:2",
                           "http://:hunter2@cache", "redis://app:hunter2", "redis://cache/hunter2",
                           "redis://a,hunter2", "redis://cache?hunter2", "redis+sentinel://:hunter2@a",
                           "redis+cluster://:hunter2@a/1", "unix://hunter2", "redis://:hunter2@"}) {
    const auto url = RedisUrl::parse(text);
    ASSERT_FALSE(url) << text;
    EXPECT_THAT(url.error(), testing::Not(testing::HasSubstr("hunter2")));
  }
}

TEST(Cluster, SlotsFollowTheSpecification) {
  EXPECT_EQ(slot_of("123456789"), 0x31C3);
  EXPECT_EQ(slot_of("foo{bar}{zap}"), slot_of("bar"));
  EXPECT_EQ(slot_of("foo{{bar}}zap"), slot_of("{bar"));
  EXPECT_NE(slot_of("foo{}{bar}"), slot_of("bar"));
}

}  // namespace
}  // namespace rlbpf::test
