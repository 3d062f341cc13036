#pragma once

#include <array>
#include <memory>
#include <string>
#include <utility>

#include "base/clock.hpp"
#include "base/descriptor.hpp"
#include "base/result.hpp"
#include "kernel/ban_table.hpp"
#include "kernel/mapping.hpp"
#include "rlbpf/kernel_layout.h"

namespace rlbpf {

// The kernel's buckets and bans. Pinned, they outlast the daemon and every program that draws on them.
class Ledger {
 public:
  static Result<Ledger> create(std::size_t most_sources);
  // Opens the folder's ledger, or pins a new one if that has another layout or size.
  // A program still attached keeps the old one until it is replaced.
  static Result<Ledger> open_pinned(const std::string& folder, std::size_t most_sources);
  static Result<> unpin(const std::string& folder);

  // Makes a bucket that exists be full no sooner than `full_at`, on the steady clock.
  void raise_debt(std::uint64_t bucket, Nanos full_at);

  BanTable& bans() { return bans_; }
  const BanTable& bans() const { return bans_; }

  // The maps that every program shares, by their names in it.
  std::array<std::pair<const char*, int>, 4> shared_maps() const {
    return {{{"ledger", fd()},
             {"bans", bans_.trie_fd()},
             {"ban_words", bans_.words_fd()},
             {"ban_entrances", bans_.entrances().fd()}}};
  }

  int fd() const { return map_.get(); }
  const rlbpf_ledger_header& header() const { return header_; }
  std::size_t sets() const { return header_.source_sets + RLBPF_RESERVED_SETS; }

 private:
  Ledger(Descriptor map, const rlbpf_ledger_header& header) : map_(std::move(map)), header_(header) {}
  static Result<Ledger> create_buckets(std::size_t most_sources);
  static Result<Ledger> open_buckets(const std::string& folder, std::size_t most_sources);
  static Result<Ledger> with_bans(Result<Ledger> ledger, Result<BanTable> bans);

  Result<> pin(const std::string& folder) const;

  Descriptor map_;
  rlbpf_ledger_header header_;
  BanTable bans_;
  std::shared_ptr<rlbpf_set[]> mapped_;  // on first use
};

}  // namespace rlbpf
