#include "nginx/config.hpp"

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/stat.h>

#include <filesystem>
#include <fstream>
#include <random>
#include <string>
#include <vector>

#include "support/temporary_folder.hpp"

namespace rlbpf::nginx {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

std::string nginx_words(const std::vector<Directive>& directives) {
  std::string text;
  for (const Directive& directive : directives) {
    text += directive.name;
    for (const std::string& argument : directive.arguments) text += "|" + argument;
    text += directive.has_block ? "{" + nginx_words(directive.block) + "}" : ";";
  }
  return text;
}

std::string nginx_outcome(const Result<Config>& config) {
  return config ? nginx_words(config->directives) : config.error();
}

std::string nginx_reading(std::string_view text) { return nginx_outcome(read_config_text("a.conf", text)); }

TEST(NginxLexer, SplitsWordsAsNginxDoes) {
  EXPECT_EQ(nginx_reading("a b\tc\r\n;d{e;}# f;\ng # h\n i;"), "a|b|c;d{e;}g|i;");
  EXPECT_EQ(nginx_reading("a b#c d}e f\"g h'i;"), "a|b#c|d}e|f\"g|h'i;");
  EXPECT_EQ(nginx_reading("a ${b}c x${d};"), "a|${b}c|x${d};");
  EXPECT_EQ(nginx_reading(R"(a "b; {c}" '#d"' ""; "" e;)"), "a|b; {c}|#d\"|;|e;");
  EXPECT_EQ(nginx_reading(R"(if ($a = "b") {})"), "if|($a|=|b|){}");
  EXPECT_EQ(nginx_reading(R"(a \.b\;c "\"\\\t\n\d";)"), "a|\\.b\\;c|\"\\\t\n\\d;");
}

TEST(NginxLexer, SkipsLuaByItsOwnRules) {
  const auto config = read_config_text("a.conf", R"(set_by_lua_block $a {
    local t = { "}", '\'}', #u, v[1] } -- it's }
    --[[ }
    ]] return [=[ ]] } ]=]
  }
  b;)");
  ASSERT_EQ(nginx_outcome(config), "set_by_lua_block|$a{}b;");
  EXPECT_EQ(config->directives[1].line, 6);
}

TEST(NginxLexer, NamesTheLineOfBrokenText) {
  EXPECT_EQ(nginx_reading("a {\n b c\n}"), "a.conf:2: 'b' does not end with ';'");
  EXPECT_EQ(nginx_reading("\nb"), "a.conf:2: 'b' does not end with ';'");
  EXPECT_EQ(nginx_reading("\na {\n b;"), "a.conf:2: the block of 'a' has no closing '}'");
  EXPECT_EQ(nginx_reading("a;\n}"), "a.conf:2: this '}' closes no block");
  EXPECT_EQ(nginx_reading("a;;"), "a.conf:1: expected a directive before ';'");
  EXPECT_EQ(nginx_reading("a 'b;\nc;"), "a.conf:1: the quote ' is never closed");
  EXPECT_THAT(nginx_reading("a 'b\n'c;"), HasSubstr("a.conf:2: expected a space"));
  EXPECT_THAT(nginx_reading("a_by_lua_block { [[ }"), HasSubstr("a.conf:1: the Lua of"));
  EXPECT_THAT(nginx_reading(std::string("a\0b;", 4)), HasSubstr("a.conf:1: there is a zero byte"));
  EXPECT_THAT(nginx_reading(std::string(40'000, 'a')), HasSubstr("a.conf:1: a word is longer"));
  EXPECT_EQ(nginx_reading("include a b;"), "a.conf:1: include takes one path");
  std::string deep;
  for (int i = 0; i < 10'000; ++i) deep += "a{";
  EXPECT_EQ(nginx_reading(deep), "a.conf:1: blocks nest more than 64 deep");
}

TEST(NginxLexer, GivesAPlaceForEveryErrorInRandomText) {
  const std::vector<std::string> pieces = {"a",
                                           " ",
                                           "\n",
                                           ";",
                                           ";",
                                           "{",
                                           "}",
                                           "\"",
                                           "'",
                                           "\\",
                                           "$",
                                           "#",
                                           "[[",
                                           "]]",
                                           "--",
                                           "a_by_lua_block{",
                                           "include /b;",
                                           "include /*;",
                                           "\n\n# configuration file /b:\n"};
  std::mt19937 random(16);
  for (int round = 0; round < 3000; ++round) {
    std::string text = "# configuration file /a:\n";
    for (auto left = random() % 12; left > 0; --left) text += pieces[random() % pieces.size()];
    const auto config = read_config_text("dump", text);
    ASSERT_TRUE(config || testing::Value(config.error(), testing::ContainsRegex("^/[ab]:[0-9]+: "))) << text;
  }
}

class NginxIncludes : public testing::Test {
 protected:
  void write(const std::string& name, const std::string& text) {
    std::filesystem::create_directories(std::filesystem::path(folder_ / name).parent_path());
    std::ofstream(folder_ / name) << text;
  }

  Result<Config> read_main(const std::string& text) {
    write("nginx.conf", text);
    return read_config(folder_ / "nginx.conf");
  }

  test::TemporaryFolder folder_;
};

TEST_F(NginxIncludes, AreSortedAndStartFromTheMainFolder) {
  write("sites/b.conf", "\nb; # caf\xe9\nmap x y { include entries; }");
  write("sites/a.conf", "a;");
  write("sites/.hidden.conf", "hidden;");
  write("sites/a.conf~", "backup;");
  write("entries", "k v;");
  const auto config = read_main("http { include s*/*.conf; include entries; include sites/*.none; }");
  ASSERT_EQ(nginx_outcome(config), "http{a;b;map|x|y{k|v;}k|v;}");
  EXPECT_EQ(config->directives[0].block[1].file, folder_ / "sites/b.conf");
  EXPECT_EQ(config->directives[0].block[1].line, 2);
  EXPECT_THAT(config->notes, IsEmpty());
}

TEST_F(NginxIncludes, ThatAreMissingAreNamed) {
  EXPECT_THAT(nginx_outcome(read_main("\ninclude gone;")),
              HasSubstr("nginx.conf:2: include gone: cannot read"));
  EXPECT_THAT(read_main("include gone/*;").value().notes,
              ElementsAre(HasSubstr(":1: include gone/*: there is no folder")));
}

TEST_F(NginxIncludes, MayNotFormACycle) {
  write("a", "include link;");
  std::filesystem::create_symlink("nginx.conf", folder_ / "link");
  EXPECT_THAT(nginx_outcome(read_main("include a;")),
              HasSubstr("/a:1: include link: " + folder_ / "link includes itself"));
}

TEST_F(NginxIncludes, AreRefusedUnreadIfHugeOrEndless) {
  write("huge", "");
  std::filesystem::resize_file(folder_ / "huge", 1ULL << 32);
  EXPECT_THAT(nginx_outcome(read_main("include huge;")), HasSubstr("larger than the limit of 32 MiB"));
  ASSERT_EQ(mkfifo((folder_ / "pipe").c_str(), 0600), 0);
  EXPECT_THAT(nginx_outcome(read_main("include pipe;")), HasSubstr("is not a regular file"));
}

TEST_F(NginxIncludes, MayNotMultiplyWithoutBound) {
  for (int i = 0; i < 40; ++i) write(std::to_string(i), fmt::format("include {0}; include {0};", i + 1));
  write("40", "a " + std::string(30'000, 'b') + ";");
  EXPECT_THAT(nginx_outcome(read_main("include 0;")),
              HasSubstr(":1: with its includes, the configuration takes more"));
}

TEST(NginxDump, IsResolvedAgainstItsOwnFiles) {
  const auto config =
      read_config_text("dump", R"(/docker-entrypoint.sh: Configuration complete; ready for start up
nginx: the configuration file /n/nginx.conf syntax is ok
# configuration file /n/nginx.conf:
http { include d/*.conf; include /etc/host*; }

# configuration file /n/d/a.conf:
nginx: configuration file /n/nginx.conf test is successful
a; geo $g { include ../list; }
# configuration file /n/../list:
::1 1;

# configuration file /n/d/b.conf:
b;
2027/01/15 08:00:00 [warn] 1#1: conflicting server name
)");
  ASSERT_EQ(nginx_outcome(config), "http{a;geo|$g{::1|1;}b;}");
  EXPECT_EQ(config->directives[0].block[0].file, "/n/d/a.conf");
  EXPECT_EQ(config->directives[0].block[0].line, 1);
  EXPECT_THAT(config->notes, IsEmpty());
  EXPECT_THAT(nginx_reading("# configuration file /a:\ninclude /etc/hosts;"),
              HasSubstr("/a:1: include /etc/hosts: "));
}

TEST(NginxDump, TellsMarkersFromCommentsThatImitateThem) {
  EXPECT_EQ(nginx_reading(R"(# configuration file /main:
# configuration file /a:
one { include /a; }
two {

# configuration file /a:
  include /b; }

# configuration file /never-included:
three;

# configuration file /a:
# configuration file /a:
a;
# configuration file /b:
still_a;

# configuration file /b:
b;
)"),
            "one{a;still_a;}two{b;}three;");
}

TEST(NginxDump, ThatFailedIsReported) {
  EXPECT_THAT(nginx_reading("nginx: [emerg] unknown directive\n"),
              HasSubstr("a.conf:1: nginx printed no configuration"));
}

}  // namespace
}  // namespace rlbpf::nginx
