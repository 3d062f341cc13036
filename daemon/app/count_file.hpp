#pragma once

#include <array>
#include <string>

#include "app/count_format.hpp"

namespace rlbpf {

// A key table's copy on disk. After a crash or a full disk the file is as it was, or whole.
class CountFile {
 public:
  CountFile(std::string path, KeyTable& table, CountClock clock);

  // A missing file is no error. Nothing may have been hashed with the table yet.
  Result<> load();
  // Leaves out the keys that expire within `margin`. Gives the bytes written: none if the file is up to date.
  Result<std::size_t> save(Nanos margin);

 private:
  struct SavedShard {
    std::uint64_t operations = 0;
    std::uint64_t digest = 0;
  };

  bool is_up_to_date(Nanos margin);
  Result<std::size_t> write_to(int fd, Nanos margin);

  const std::string path_;
  KeyTable& table_;
  const CountClock clock_;
  std::array<SavedShard, KeyTable::kShards> saved_{};
  Nanos margin_ = 0;                  // with which `saved_` was compared
  std::optional<Nanos> wall_offset_;  // from the steady clock, at the last write
  bool is_unknown_;                   // `saved_` does not describe the file
};

}  // namespace rlbpf
