#include "base/files.hpp"

#include <gtest/gtest.h>
#include <sys/resource.h>

#include <array>

#include "base/scratch_folder.hpp"

namespace rlbpf::test {
namespace {

TEST(Files, ReplacingLeavesOnePrivateFile) {
  const ScratchFolder folder;
  folder.write("state", "a longer first version");
  const std::string file = folder.write("state", "second");
  EXPECT_EQ(must(read_file(file, 100)), "second");
  EXPECT_EQ(must(list_folder(folder.path())), std::vector<std::string>{"state"});
  EXPECT_EQ(std::filesystem::status(file).permissions(), std::filesystem::perms{0600});
}

TEST(Files, FailuresNameThePath) {
  const ScratchFolder folder;
  const std::string absent = folder.path() + "/absent/file";
  EXPECT_EQ(read_file(absent, 1).error(), "cannot read " + absent + ": No such file or directory");
  EXPECT_EQ(replace_file(absent, "").error(), "cannot write " + absent + ": No such file or directory");
  const std::string large = folder.write("large", std::string((1 << 20) + 1, 'x'));
  EXPECT_EQ(read_file(large, 1 << 20).error(), large + " is larger than the limit of 1 MiB");
}

long peak_memory_kib() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return usage.ru_maxrss;
}

TEST(Files, AFilePastItsBoundIsRefusedUnread) {
  const ScratchFolder folder;
  const std::string sparse = folder.write("sparse", "");
  std::filesystem::resize_file(sparse, (768 << 20) + 1);
  const long before = peak_memory_kib();
  EXPECT_EQ(read_file(sparse, 768 << 20).error(), sparse + " is larger than the limit of 768 MiB");
  EXPECT_LT(peak_memory_kib() - before, 16 << 10);
  EXPECT_EQ(must(read_file(folder.write("full", std::string(9000, 'x')), 9000)).size(), 9000U);
}

TEST(Files, APipeIsReadToItsFirstByteTooMany) {
  std::string sent;
  for (int i = 0; sent.size() < 20'000; ++i) sent += std::to_string(i);
  for (const std::size_t most : {sent.size(), std::size_t{10'000}}) {
    std::array<int, 2> ends{};
    ASSERT_EQ(pipe(ends.data()), 0);
    const Descriptor reading(ends[0]);
    ASSERT_EQ(write(Descriptor(ends[1]).get(), sent.data(), sent.size()), std::ssize(sent));
    const std::string path = fmt::format("/proc/self/fd/{}", reading.get());
    const auto content = read_file(path, most);
    if (most == sent.size()) {
      EXPECT_EQ(must(content), sent);
    } else {
      EXPECT_EQ(content.error(), path + " is larger than the limit of 10000 bytes");
      EXPECT_EQ(must(read_file(path, sent.size())), sent.substr(most + 1));
    }
  }
}

TEST(Files, ACompressedFileIsNamedAsSuch) {
  const ScratchFolder folder;
  const std::pair<const char*, const char*> cases[]{
      {"\x1f\x8b\x08", "gzip"},   {"\x28\xb5\x2f\xfd", "zstd"},  {"\xfd\x37zXZ", "xz"},
      {"BZh91AY&SY", "bzip2"},    {"BZh9\x17rE8P\x90", "bzip2"}, {"\x50\x2a\x4d\x18", "zstd"},
      {"\x04\x22\x4d\x18", "lz4"}};
  for (const auto& [start, format] : cases) {
    const std::string path = folder.write("list", start);
    EXPECT_EQ(read_text_file(path, 100).error(),
              fmt::format("{} is compressed with {}; unpack it first", path, format));
  }
  EXPECT_EQ(must(read_text_file(folder.write("secret", "BZh9xTq2LmV0"), 100)), "BZh9xTq2LmV0");
}

TEST(Files, MakesNestedFolders) {
  const ScratchFolder folder;
  must(make_folders(folder.path() + "/a/b/", 0700));
  EXPECT_TRUE(is_folder(folder.path() + "/a/b"));
  EXPECT_FALSE(make_folders(folder.write("file", "") + "/c", 0700));
}

TEST(Files, ParentFolder) {
  const std::pair<const char*, const char*> cases[]{
      {"a", "."}, {"a/b", "a"}, {"a/b/", "a"}, {"/a", "/"}, {"/", "/"}};
  for (const auto& [path, parent] : cases) EXPECT_EQ(parent_folder(path), parent) << path;
}

TEST(Files, AFolderHasOneHolder) {
  const ScratchFolder folder;
  Descriptor first = must(try_lock_folder(folder.path()));
  EXPECT_TRUE(first);
  EXPECT_FALSE(must(try_lock_folder(folder.path())));
  first.reset();
  EXPECT_TRUE(must(try_lock_folder(folder.path())));
}

}  // namespace
}  // namespace rlbpf::test
