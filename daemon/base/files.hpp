#pragma once

#include <sys/types.h>

#include <string>
#include <string_view>
#include <vector>

#include "base/descriptor.hpp"
#include "base/result.hpp"

namespace rlbpf {

// The path "-" is standard input. A file larger than `most` bytes is refused unread. A pipe has no size, so
// it is refused at the first byte too many.
Result<std::string> read_file(const std::string& path, std::size_t most);
// The same, as UTF-8 with \n line ends and no byte-order mark, whichever way it was saved.
Result<std::string> read_text_file(const std::string& path, std::size_t most);
// After a crash or a full disk the file is either as it was or whole. Only its owner may read it.
Result<> replace_file(const std::string& path, std::string_view content);
Result<> make_folders(const std::string& path, mode_t mode);
// Names only, sorted. A folder that is missing has none.
Result<std::vector<std::string>> list_folder(const std::string& path);
bool is_folder(const std::string& path);
// What precedes the last slash, or ".".
std::string parent_folder(const std::string& path);
// Holds the folder until the descriptor closes. Gives no descriptor if another process holds it.
Result<Descriptor> try_lock_folder(const std::string& path);

}  // namespace rlbpf
