#include "replay/log_fields.hpp"

#include <gtest/gtest.h>

namespace rlbpf {
namespace {

TEST(LogFields, UnicodeEscapesBecomeUtf8) {
  const std::pair<const char*, const char*> cases[]{
      {R"(\u0041\u00e9\u20ac)", "A\xc3\xa9\xe2\x82\xac"},
      {R"(\ud83d\ude00!)", "\xf0\x9f\x98\x80!"},
      // Half of a pair stays apart from other characters, and takes none with it.
      {R"(\ud83d!)", "\xed\xa0\xbd!"},
      {R"(\ude00!)", "\xed\xb8\x80!"},
      {R"(\ud83d\u005a)", "\xed\xa0\xbdZ"},
      {R"(\ud83d\ud83d\ude00)", "\xed\xa0\xbd\xf0\x9f\x98\x80"},
      {R"(\ud83d\uzz)", "\xed\xa0\xbduzz"}};
  std::string room;
  for (const auto& [logged, meant] : cases)
    EXPECT_EQ(unescape_logged(logged, LogEscapes::kBackslash, room), meant) << logged;
}

}  // namespace
}  // namespace rlbpf
