#include "base/compression.hpp"

namespace rlbpf {
namespace {

// A text may begin with "BZh" too, so the mark of the first block, or of the end, must follow the level.
bool starts_as_bzip2(std::string_view start) {
  constexpr std::string_view kBlockMark = "1AY&SY";
  constexpr std::string_view kEndMark = "\x17rE8P\x90";
  if (!start.starts_with("BZh") || start.size() < 4) return false;
  const std::string_view mark = start.substr(4, kBlockMark.size());  // shorter if the file is cut off
  return kBlockMark.starts_with(mark) || kEndMark.starts_with(mark);
}

}  // namespace

std::string_view compression_of(std::string_view start) {
  if (start.starts_with("\x1f\x8b")) return "gzip";
  if (starts_as_bzip2(start)) return "bzip2";
  if (start.starts_with("\xfd\x37zXZ")) return "xz";
  // pzstd begins with a skippable frame.
  if (start.starts_with("\x28\xb5\x2f\xfd") || start.starts_with("\x50\x2a\x4d\x18")) return "zstd";
  if (start.starts_with("\x04\x22\x4d\x18")) return "lz4";
  if (start.starts_with("PK\x03\x04")) return "zip";
  return {};
}

}  // namespace rlbpf
