#include "app/file_stamp.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <cerrno>
#include <csignal>

#include "base/descriptor.hpp"
#include "base/result.hpp"

namespace rlbpf {

std::string stamp_of_file(const std::string& path) {
  struct stat file{};
  if (stat(path.c_str(), &file) != 0) return describe_errno();
  return fmt::format("{} {} {} {}.{}", file.st_dev, file.st_ino, file.st_size, file.st_ctim.tv_sec,
                     file.st_ctim.tv_nsec);
}

bool is_open_for_writing(const std::string& path) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  // A writer that comes before the lease ends raises a signal. SIGURG is ignored, where SIGIO would kill.
  return file && fcntl(file.get(), F_SETSIG, SIGURG) == 0 && fcntl(file.get(), F_SETLEASE, F_RDLCK) != 0 &&
         errno == EAGAIN;
}

}  // namespace rlbpf
