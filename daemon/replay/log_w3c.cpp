#include "replay/log_w3c.hpp"

#include <algorithm>

#include "base/address.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

// CloudFront only ever adds columns at the end, so its lines can be read without their header.
constexpr std::string_view kCloudFrontColumns =
    "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) "
    "cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header cs-protocol "
    "cs-bytes time-taken x-forwarded-for";

void split_w3c_columns(std::string_view line, std::vector<std::string_view>& values) {
  const char separator = line.contains('\t') ? '\t' : ' ';
  values.clear();
  while (!line.empty()) {
    // Within quotes, a quote is doubled.
    std::size_t end = line.starts_with('"') ? line.find('"', 1) : std::string_view::npos;
    while (end != std::string_view::npos && line.substr(end).starts_with("\"\""))
      end = line.find('"', end + 2);
    if (end != std::string_view::npos && (end + 1 == line.size() || line[end + 1] == separator)) {
      values.push_back(line.substr(1, end - 1));
      line.remove_prefix(std::min(line.size(), end + 2));
    } else if (const std::string_view value = take_until(line, separator);
               !value.empty() || separator == '\t') {
      values.push_back(value);
    }
  }
}

}  // namespace

void W3cLogReader::read_directive(std::string_view line) {
  const std::string_view name = trim(take_until(line, ':').substr(1));
  const std::vector<std::string_view> words = split_any(line, " \t");
  if (words.empty()) return;
  if (equals_ignoring_case(name, "Date")) date_ = words.front();
  if (!equals_ignoring_case(name, "Fields")) return;
  layout_ = LogLayout::for_w3c({words.begin(), words.end()});
  columns_ = words.size();
  is_assumed_ = false;
}

LineFault W3cLogReader::read(std::string_view line, LogFields& fields) {
  split_w3c_columns(line, values_);
  if (!layout_) {
    constexpr std::size_t kLeastColumns = 20;
    if (!line.contains('\t') || values_.size() < kLeastColumns || Address::parse(values_[2]) ||
        !Address::parse(values_[4]))
      return "it looks like a W3C log, but no #Fields line before it names the columns";
    read_directive(kCloudFrontColumns);
    is_assumed_ = true;
  }
  if (values_.size() < columns_ || (values_.size() > columns_ && !is_assumed_))
    return "it has more or fewer columns than the #Fields line names";
  layout_->apply(values_, fields);
  if (fields[LogField::kDate].empty() && !parse_any_log_time(fields[LogField::kTime]))
    fields.set(LogField::kDate, date_, "#Date");
  return nullptr;
}

}  // namespace rlbpf
