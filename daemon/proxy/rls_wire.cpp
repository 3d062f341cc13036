#include "proxy/rls_wire.hpp"

#include <google/protobuf/io/coded_stream.h>

#include <algorithm>
#include <array>

namespace rlbpf {
namespace {

using google::protobuf::io::CodedInputStream;
using google::protobuf::io::CodedOutputStream;

enum WireType : std::uint8_t { kVarint = 0, kFixed64 = 1, kDelimited = 2, kFixed32 = 5 };

constexpr std::uint32_t number_tag(std::uint32_t field) { return field << 3 | kVarint; }
constexpr std::uint32_t bytes_tag(std::uint32_t field) { return field << 3 | kDelimited; }

// By the number of each Unit.
constexpr std::array<Nanos, 8> kUnitPeriods{0, kSecond, kMinute, kHour, kDay, 30 * kDay, 365 * kDay, kWeek};

struct WireField {
  std::uint32_t tag = 0;
  std::uint64_t number = 0;
  std::string_view bytes;
};

// False if `message` is malformed, or as soon as `take` is.
template <typename Take>
bool read_wire_fields(std::string_view message, Take take) {
  const int size = static_cast<int>(message.size());
  CodedInputStream input(reinterpret_cast<const std::uint8_t*>(message.data()), size);
  while (input.CurrentPosition() < size) {
    WireField field{.tag = input.ReadTagNoLastTag()};
    const std::uint32_t type = field.tag & 7;
    if (field.tag >> 3 == 0) return false;
    if (type == kFixed32 || type == kFixed64) {
      if (!input.Skip(type == kFixed32 ? 4 : 8)) return false;
    } else if ((type != kVarint && type != kDelimited) || !input.ReadVarint64(&field.number)) {
      return false;
    }
    if (type == kDelimited) {
      field.bytes = message.substr(input.CurrentPosition(), field.number);
      if (field.bytes.size() != field.number || !input.Skip(static_cast<int>(field.number))) return false;
    }
    if (!take(field)) return false;
  }
  return true;
}

// For a message of numbers alone. It keeps those that `message` leaves out, as protobuf merges.
bool read_wire_numbers(std::string_view message, std::span<std::uint64_t> numbers) {
  return read_wire_fields(message, [&](const WireField& field) {
    if ((field.tag & 7) == kVarint && field.tag >> 3 <= numbers.size())
      numbers[(field.tag >> 3) - 1] = field.number;
    return true;
  });
}

void append_varint(std::string& out, std::uint64_t number) {
  std::array<std::uint8_t, 10> bytes{};
  const std::uint8_t* end = CodedOutputStream::WriteVarint64ToArray(number, bytes.data());
  for (const std::uint8_t* byte = bytes.data(); byte != end; ++byte) out += static_cast<char>(*byte);
}

// Every number that is sent fits in 32 bits, and 0 goes without saying.
void append_number_field(std::string& out, std::uint32_t field, std::int64_t number) {
  if (number <= 0) return;
  out += static_cast<char>(number_tag(field));
  append_varint(out, std::min<std::int64_t>(number, UINT32_MAX));
}

// `append` adds the field's content to `out`.
template <typename Append>
void append_bytes_field(std::string& out, std::uint32_t field, Append append) {
  out += static_cast<char>(bytes_tag(field));
  out += '\0';
  const std::size_t start = out.size();
  append();
  const std::size_t size = out.size() - start;
  out[start - 1] = static_cast<char>(size);
  if (size < 128) return;
  std::string longer;
  append_varint(longer, size);
  out.replace(start - 1, 1, longer);
}

std::int64_t unit_number_of(Nanos period) {
  const Nanos fixed = period == kMonth ? 30 * kDay : period == kYear ? 365 * kDay : period;
  const auto* const found = std::ranges::find(kUnitPeriods, fixed);
  return found == kUnitPeriods.end() ? 0 : found - kUnitPeriods.begin();
}

void append_descriptor_status(std::string& out, const DescriptorStatus& status) {
  append_number_field(out, 1, status.is_over ? 2 : 1);
  if (status.kind == DescriptorStatus::Kind::unlimited) append_number_field(out, 3, UINT32_MAX);
  if (status.kind != DescriptorStatus::Kind::counted) return;
  append_bytes_field(out, 2, [&] {
    append_number_field(out, 1, status.limit);
    append_number_field(out, 2, unit_number_of(status.period));
    if (!status.name.empty()) append_bytes_field(out, 3, [&] { out += status.name; });
  });
  append_number_field(out, 3, status.remaining);
  append_bytes_field(out, 4, [&] { append_number_field(out, 1, divide_up(status.reset_after, kSecond)); });
}

}  // namespace

std::optional<RlsFault> RlsRequestReader::read(std::string_view message) {
  call_ = {};
  descriptors_.clear();
  entries_.clear();
  entry_counts_.clear();
  fault_.reset();
  const bool is_read = read_wire_fields(message, [&](const WireField& field) {
    if (field.tag == bytes_tag(1)) call_.domain = field.bytes;
    if (field.tag == number_tag(3)) call_.hits = static_cast<std::uint32_t>(field.number);
    return field.tag != bytes_tag(2) || read_descriptor(field.bytes);
  });
  if (!is_read) return fault_.value_or(RlsFault{RlsCode::invalid_argument, "the message is malformed"});
  if (call_.domain.empty()) return RlsFault{RlsCode::unknown, "the call has no domain"};
  if (descriptors_.empty()) return RlsFault{RlsCode::unknown, "the call has no descriptors"};
  if (call_.domain.size() > RlsBounds::kNameBytes)
    return RlsFault{RlsCode::resource_exhausted, "the domain is longer than 4 KiB"};
  std::span<const DescriptorEntry> rest = entries_;
  for (std::size_t i = 0; i < descriptors_.size(); ++i) {
    descriptors_[i].entries = rest.first(entry_counts_[i]);
    rest = rest.subspan(entry_counts_[i]);
  }
  call_.descriptors = descriptors_;
  return std::nullopt;
}

bool RlsRequestReader::read_descriptor(std::string_view message) {
  if (descriptors_.size() == RlsBounds::kDescriptors)
    return refuse(RlsCode::resource_exhausted, "the call has more than 256 descriptors");
  CallDescriptor& descriptor = descriptors_.emplace_back();
  entry_counts_.push_back(0);
  std::array<std::uint64_t, 2> count_and_unit{};
  bool overrides = false;
  const bool is_read = read_wire_fields(message, [&](const WireField& field) {
    switch (field.tag) {
      case bytes_tag(1): return read_entry(field.bytes);
      case bytes_tag(2): overrides = true; return read_wire_numbers(field.bytes, count_and_unit);
      case bytes_tag(3):
        descriptor.hits = descriptor.hits.value_or(0);
        return read_wire_numbers(field.bytes, {&*descriptor.hits, 1});
      case number_tag(4): descriptor.is_negative = field.number != 0; return true;
      default: return true;
    }
  });
  if (!is_read || !overrides) return is_read;
  const auto [count, unit] = count_and_unit;
  if (unit == 0 || unit >= kUnitPeriods.size())
    return refuse(RlsCode::invalid_argument, "a descriptor's limit has no known unit");
  descriptor.rate = Rate{static_cast<double>(static_cast<std::uint32_t>(count)), kUnitPeriods.at(unit)};
  return true;
}

bool RlsRequestReader::read_entry(std::string_view message) {
  if (++entry_counts_.back() > RlsBounds::kEntries)
    return refuse(RlsCode::resource_exhausted, "a descriptor has more than 64 entries");
  DescriptorEntry& entry = entries_.emplace_back();
  const bool is_read = read_wire_fields(message, [&](const WireField& field) {
    if (field.tag == bytes_tag(1)) entry.key = field.bytes;
    if (field.tag == bytes_tag(2)) entry.value = field.bytes;
    return true;
  });
  if (entry.key.size() > RlsBounds::kNameBytes)
    return refuse(RlsCode::resource_exhausted, "a key is longer than 4 KiB");
  if (entry.value.size() > RlsBounds::kValueBytes)
    return refuse(RlsCode::resource_exhausted, "a value is longer than 256 KiB");
  return is_read;
}

bool RlsRequestReader::refuse(RlsCode code, std::string_view message) {
  fault_ = RlsFault{code, message};
  return false;
}

void append_rls_response(std::string& out, bool is_over, std::span<const DescriptorStatus> statuses) {
  append_number_field(out, 1, is_over ? 2 : 1);
  for (const DescriptorStatus& status : statuses)
    append_bytes_field(out, 2, [&] { append_descriptor_status(out, status); });
}

std::optional<std::string_view> read_health_request(std::string_view message) {
  std::string_view service;
  const bool is_read = read_wire_fields(message, [&](const WireField& field) {
    if (field.tag == bytes_tag(1)) service = field.bytes;
    return true;
  });
  return is_read ? std::optional(service) : std::nullopt;
}

void append_health_response(std::string& out, bool is_serving) {
  append_number_field(out, 1, is_serving ? 1 : 2);
}

}  // namespace rlbpf
