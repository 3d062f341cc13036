#include "base/files.hpp"

#include <gtest/gtest.h>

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
