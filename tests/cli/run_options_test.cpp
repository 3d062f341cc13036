#include <gmock/gmock.h>

#include "cli/config_file.hpp"
#include "support/must.hpp"

namespace rlbpf::test {
namespace {

using testing::ElementsAre;

Result<RunOptions> options_of(const std::string& config, const Settings& flags = {}) {
  auto settings = parse_config("rlbpf.conf", config);
  RLBPF_CHECK(settings);
  return make_run_options({flags, *settings});
}

TEST(RunOptions, HaveTheDocumentedDefaults) {
  const RunOptions options = must(options_of(""));
  EXPECT_EQ(options.kernel.most_sources, 1048576);
  EXPECT_EQ(options.most_keys, 1048576);
  EXPECT_EQ(options.redis_timeout, 50 * kMillisecond);
  EXPECT_EQ(options.metrics->to_string(), "127.0.0.1:9478");
  EXPECT_EQ(options.kernel.pin_folder, "/sys/fs/bpf/rlbpf");
}

TEST(RunOptions, AnEarlierLayerReplacesAWholeList) {
  const std::string config = "interface = eth0, eth1\ninterface = eth2\nworkers = 3";
  EXPECT_THAT(must(options_of(config)).kernel.interfaces, ElementsAre("eth0", "eth1", "eth2"));
  const RunOptions options = must(options_of(config, {{"interface", {{"wan0", "--interface"}}}}));
  EXPECT_THAT(options.kernel.interfaces, ElementsAre("wan0"));
  EXPECT_EQ(options.workers, 3);
}

TEST(ConfigFile, TakesEachUsualSpelling) {
  for (const char* line : {"state-dir = /a b", "state-dir=/a b # why", "state_dir: '/a b'",
                           "--state-dir /a b", "version = 1\nRLBPF_STATE_DIR=\"/a b\""}) {
    EXPECT_EQ(must(options_of(line)).state_folder, "/a b") << line;
  }
  EXPECT_EQ(must(options_of("listen :80")).listen.at(0).port, 80);
}

TEST(ConfigFile, ErrorsNameFileLineAndCause) {
  const std::pair<const char*, const char*> cases[] = {
      {"\nwokers = 2", "rlbpf.conf:2: wokers: unknown option; did you mean 'workers'?"},
      {"workers = 0", "rlbpf.conf:1: workers: must be from 1 to 1024"},
      {"workers = 1\nworkers = 2", "rlbpf.conf:2: workers: already set at rlbpf.conf:1: workers; remove one"},
      {"policy = 'a", "rlbpf.conf:1: policy: the quote is not closed"},
      {"policy =", "rlbpf.conf:1: policy: a value is missing; write 'policy = PATH', or remove the line"},
      {"version = 2", "rlbpf.conf:1: version: this rlbpf reads version 1"},
  };
  for (const auto& [config, error] : cases) EXPECT_EQ(options_of(config).error(), error);
}

}  // namespace
}  // namespace rlbpf::test
