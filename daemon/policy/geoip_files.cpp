#include "policy/geoip_files.hpp"

#include <maxminddb.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>

#include "base/descriptor.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr off_t kLargestDatabase = off_t{2} << 30;
constexpr std::uint32_t kSampledNodes = 100'000;

using RecordPath = std::array<const char*, 3>;  // ends at the first null
// MaxMind's and DB-IP's layouts, and then IPinfo's.
constexpr std::array<RecordPath, 3> kAsnPaths{
    {{"autonomous_system_number"}, {"traits", "autonomous_system_number"}, {"asn"}}};
constexpr std::array<RecordPath, 4> kCountryPaths{
    {{"country", "iso_code"}, {"registered_country", "iso_code"}, {"country_code"}, {"country"}}};

// Empty unless it is text or a whole number.
std::string record_text(MMDB_entry_s record, const RecordPath& path) {
  MMDB_entry_data_s value{};
  if (MMDB_aget_value(&record, &value, path.data()) != MMDB_SUCCESS || !value.has_data) return {};
  switch (value.type) {
    case MMDB_DATA_TYPE_UTF8_STRING: return {value.utf8_string, value.data_size};
    case MMDB_DATA_TYPE_UINT16: return std::to_string(value.uint16);
    case MMDB_DATA_TYPE_UINT32: return std::to_string(value.uint32);
    case MMDB_DATA_TYPE_INT32: return std::to_string(value.int32);
    case MMDB_DATA_TYPE_UINT64: return std::to_string(value.uint64);
    default: return {};
  }
}

std::optional<std::uint32_t> asn_in_record(MMDB_entry_s record) {
  for (const RecordPath& path : kAsnPaths) {
    const std::string text = record_text(record, path);
    const auto number =
        parse_number<std::uint32_t>(std::string_view(text).substr(text.starts_with("AS") ? 2 : 0));
    if (number && *number != 0) return *number;
  }
  return std::nullopt;
}

std::string country_in_record(MMDB_entry_s record) {
  const auto is_capital = [](char letter) { return letter >= 'A' && letter <= 'Z'; };
  for (const RecordPath& path : kCountryPaths) {
    std::string code = record_text(record, path);
    // DB-IP writes ZZ for unknown.
    if (code.size() == 2 && std::ranges::all_of(code, is_capital) && code != "ZZ") return code;
  }
  return {};
}

// The library maps its file, and a mapped file that is cut short ends the process. So it gets a copy.
Result<Descriptor> copy_into_memory(const std::string& path) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct stat before{};
  if (!file || fstat(file.get(), &before) != 0) return fail("cannot read {}: {}", path, describe_errno());
  if (!S_ISREG(before.st_mode)) return fail("{} is not a regular file", path);
  if (before.st_size > kLargestDatabase) return fail("{} is larger than the limit of 2 GiB", path);
  Descriptor copy(memfd_create("geoip", MFD_CLOEXEC));
  if (!copy) return fail("cannot hold {} in memory: {}", path, describe_errno());
  for (off_t copied = 0; copied < before.st_size;) {
    const ssize_t count = sendfile(copy.get(), file.get(), &copied, before.st_size - copied);
    if (count == 0) break;
    if (count < 0 && errno != EINTR) return fail("cannot read {}: {}", path, describe_errno());
  }
  struct stat after{};
  if (fstat(file.get(), &after) != 0 || after.st_size != before.st_size ||
      after.st_mtim.tv_sec != before.st_mtim.tv_sec || after.st_mtim.tv_nsec != before.st_mtim.tv_nsec)
    return fail("{} changed while it was read", path);
  return copy;
}

Result<std::shared_ptr<const MMDB_s>> open_database(const std::string& path) {
  const auto copy = copy_into_memory(path);
  RLBPF_CHECK(copy);
  auto database = std::make_unique<MMDB_s>();
  const int status =
      MMDB_open(fmt::format("/proc/self/fd/{}", copy->get()).c_str(), MMDB_MODE_MMAP, database.get());
  if (status == MMDB_FILE_OPEN_ERROR || status == MMDB_OUT_OF_MEMORY_ERROR)
    return fail("cannot open the copy of {} through /proc/self/fd: {}", path, MMDB_strerror(status));
  if (status != MMDB_SUCCESS) return fail("{} is not a whole, unpacked MaxMind-format (.mmdb) file", path);
  return std::shared_ptr<const MMDB_s>(database.release(), [](MMDB_s* opened) {
    MMDB_close(opened);
    delete opened;
  });
}

// By a sample, as vendors name their databases in no common way.
template <typename Test>
bool has_record(const MMDB_s& database, Test passes) {
  const std::uint32_t nodes = database.metadata.node_count;
  for (std::uint64_t number = 0; number < nodes; number += nodes / kSampledNodes + 1) {
    MMDB_search_node_s node{};
    if (MMDB_read_node(&database, static_cast<std::uint32_t>(number), &node) != MMDB_SUCCESS) return false;
    if ((node.left_record_type == MMDB_RECORD_TYPE_DATA && passes(node.left_record_entry)) ||
        (node.right_record_type == MMDB_RECORD_TYPE_DATA && passes(node.right_record_entry)))
      return true;
  }
  return false;
}

}  // namespace

Result<> GeoIpFile::load_file() {
  auto database = open_database(source().location);
  RLBPF_CHECK(database);
  const bool wants_asns = source().field == kAsnField;
  if (!has_record(**database, [&](MMDB_entry_s record) {
        return wants_asns ? asn_in_record(record).has_value() : !country_in_record(record).empty();
      })) {
    return fail("{} holds no {}; its type is '{}'", source().location,
                wants_asns ? "AS numbers" : "countries", printable((*database)->metadata.database_type));
  }
  database_ = std::move(*database);
  return {};
}

template <typename Read>
auto GeoIpFile::look_up(Address address, Read read) const {
  using Found = decltype(read(MMDB_entry_s()));
  const std::shared_ptr<const MMDB_s> database = database_.load();
  if (!database) {
    count_miss();
    return Found();
  }
  sockaddr_storage socket_address{};
  Endpoint{address.without_nat64(), 0}.to_sockaddr(socket_address);
  int status = MMDB_SUCCESS;
  const MMDB_lookup_result_s result =
      MMDB_lookup_sockaddr(database.get(), reinterpret_cast<const sockaddr*>(&socket_address), &status);
  return status == MMDB_SUCCESS && result.found_entry ? read(result.entry) : Found();
}

std::optional<std::uint32_t> GeoIpFile::asn_of(Address address) const {
  return look_up(address, asn_in_record);
}

std::string GeoIpFile::country_of(Address address) const { return look_up(address, country_in_record); }

}  // namespace rlbpf
