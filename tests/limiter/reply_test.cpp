#include "limiter/reply.hpp"

#include <gtest/gtest.h>

namespace rlbpf::test {
namespace {

TEST(Reply, TextFromTheRequestStaysText) {
  struct Case {
    std::string pattern;
    Request request;
    std::string filled;
  };
  const Case cases[]{
      {"https://{host}{uri}",
       {.host = "a.test", .path = "/a%20b//c", .query = "x=1&y=%2F"},
       "https://a.test/a%20b//c?x=1&y=%2F"},
      {"{scheme}://{host}{path}",
       {.host = "::1", .path = "/{host}\r\n\"<\xff", .is_https = true},
       "https://[::1]/%7Bhost%7D%0D%0A%22%3C%FF"},
      {"https://{host}{uri}", {.path = "//evil.test"}, "https://localhost//evil.test"},
      {"https://a.test{uri}", {.path = "*"}, "https://a.test/*"},
      {"{path}{query}", {.path = "/", .query = "/evil.test"}, "/evil.test"},
      {"/in?to=//{host}{uri}&a=1",
       {.host = "a", .path = "/", .query = "&to=b"},
       "/in?to=//a/%3F%26to%3Db&a=1"},
      {"{uri}", {.path = "//evil.test"}, "/evil.test"},
      {"/{path}", {.path = "///evil.test"}, "/evil.test"},
      {"{uri}", {.path = "/\\evil.test"}, "/%5Cevil.test"},
      {"/login?next={uri}", {.path = "/a", .query = "b=1&admin=1"}, "/login?next=/a%3Fb%3D1%26admin%3D1"}};
  for (const auto& [pattern, request, filled] : cases) {
    std::vector<std::string> values;
    fill_reply_headers({.headers = {{"Location", pattern}}}, request, values);
    EXPECT_EQ(values, std::vector{filled});
  }
}

}  // namespace
}  // namespace rlbpf::test
