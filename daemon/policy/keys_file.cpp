#include <algorithm>
#include <cmath>
#include <set>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "base/timestamp.hpp"
#include "policy/bounds.hpp"
#include "policy/key_directory.hpp"
#include "policy/normalise.hpp"
#include "policy/records.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

enum Column : std::size_t {
  kKey,
  kKeyHash,
  kId,
  kStatus,
  kExpiresAt,
  kRate,
  kBurst,
  kPerSecond,
  kPerMinute,
  kPerHour,
  kPerDay,
  kColumns
};

const std::vector<std::string_view> kColumnNames{"key",
                                                 "key_hash",
                                                 "id",
                                                 "status",
                                                 "expires_at",
                                                 "rate",
                                                 "burst",
                                                 "rate_limit_per_second",
                                                 "rate_limit_per_minute",
                                                 "rate_limit_per_hour",
                                                 "rate_limit_per_day"};
constexpr std::array kPeriods{kSecond, kMinute, kHour, kDay};

// "Key Hash", "keyHash" and "KEY-HASH" are one name.
std::string letters_of(std::string_view name) {
  std::string letters = lowered(name);
  std::erase_if(letters, [](char c) { return !is_alphanumeric(c); });
  return letters;
}

Column column_named(std::string_view name) {
  static const auto kByLetters = [] {
    absl::flat_hash_map<std::string, Column> all{{"apikey", kKey},
                                                 {"persecond", kPerSecond},
                                                 {"perminute", kPerMinute},
                                                 {"perhour", kPerHour},
                                                 {"perday", kPerDay}};
    for (std::size_t i = 0; i < kColumns; ++i) all[letters_of(kColumnNames[i])] = static_cast<Column>(i);
    return all;
  }();
  const auto found = kByLetters.find(letters_of(name));
  return found == kByLetters.end() ? kColumns : found->second;
}

// What to write instead of an unknown column that seems meant to end a key or to give its rate.
std::optional<std::string> likely_column(std::string_view name) {
  const std::string letters = letters_of(name);
  if (letters.contains("interactive") || letters.contains("delimit")) return std::nullopt;
  const auto has_any = [&](std::initializer_list<std::string_view> words) {
    return std::ranges::any_of(words, [&](std::string_view word) { return letters.contains(word); });
  };
  if (has_any({"expir", "validuntil", "validto", "notafter", "enddate", "endsat"}))
    return "a key's end is read from the column 'expires_at'";
  if (has_any({"active", "enabled", "disabled", "revoked", "deleted", "suspended", "blocked", "banned",
               "status", "isvalid"}) ||
      letters == "state" || letters == "valid")
    return letters.starts_with("last") ? std::nullopt
                                       : std::optional(
                                             "a key is switched off by the column 'status', unless it holds "
                                             "'active', or by 'expires_at'");
  const auto nearest = nearest_name(lowered(name), kColumnNames);
  if (nearest && (letters.starts_with("ra") || letters.starts_with('b')))
    return fmt::format("did you mean '{}'?", *nearest);
  if (has_any({"limit", "quota", "permonth", "perweek"}) || letters == "rps" || letters == "rpm")
    return "rates are read from the columns 'rate', 'per_second', 'per_minute', 'per_hour' and 'per_day'";
  return std::nullopt;
}

std::optional<Sha256> parse_digest(std::string_view text) {
  if (text.starts_with("\\x")) text.remove_prefix(2);
  Sha256 digest;
  if (text.size() != 2 * digest.size()) return std::nullopt;
  for (std::size_t i = 0; i < digest.size(); ++i) {
    std::uint8_t byte = 0;
    if (std::from_chars(&text[2 * i], &text[2 * i] + 2, byte, 16).ptr != &text[2 * i] + 2)
      return std::nullopt;
    digest[i] = static_cast<char>(byte);
  }
  return digest;
}

enum class Format { csv, json, yaml };

Format format_of(std::string_view file, std::string_view text) {
  const std::string name = lowered(file);
  if (name.ends_with(".yaml") || name.ends_with(".yml")) return Format::yaml;
  text = trim(text);
  if (name.ends_with(".json") || text.starts_with('[') || text.starts_with('{')) return Format::json;
  while (text.starts_with('#')) take_until(text, '\n');
  return text.starts_with("- ") || text.starts_with("---\n") || text.starts_with("keys:") ? Format::yaml
                                                                                          : Format::csv;
}

}  // namespace

// No message quotes a cell that may hold a key.
class KeysFileReader {
 public:
  KeysFileReader(std::string_view file, const Limit& limit, const Policy& policy, KeyDirectory& out,
                 Diagnostics& diagnostics)
      : file_(file), limit_(limit), policy_(policy), out_(out), diagnostics_(diagnostics) {}

  void take(const Record& record) {
    record_ = &record;
    if (record.names_changed) map_columns();
    if (has(kStatus) && !equals_ignoring_case(cell(kStatus), "active")) return note_inactive();
    const std::optional<Sha256> digest = read_digest();
    const KeyDirectory::Entry entry{.expires = read_expiry(),
                                    .plan = read_plan(),
                                    .line = static_cast<std::uint32_t>(record.line),
                                    .id_at = static_cast<std::uint32_t>(out_.ids_.size()),
                                    .id_size = read_id()};
    if (!digest) return;
    note_lack_of_scheme();
    if (entry.id_size > 0) check_keys_of_one_id(entry);
    if (out_.size() == bounds::kKeys)
      return complain(kKey, fmt::format("more than the limit of {} keys", bounds::kKeys));
    const auto [first, is_new] = out_.entries_.emplace(KeyDirectory::shortened(*digest), entry);
    const KeyDirectory::Entry& other = first->second;
    if (!is_new && (other.plan != entry.plan || other.expires != entry.expires ||
                    out_.id_of(other) != out_.id_of(entry))) {
      complain(has(kKey) ? kKey : kKeyHash,
               fmt::format("the same key is on line {}, with other values", other.line));
    }
  }

 private:
  static constexpr std::size_t kAbsent = -1;

  bool has(Column column) const { return places_[column] != kAbsent; }
  void complain(Column column, std::string message) const {
    diagnostics_.error({file_, record_->line}, kColumnNames[column], std::move(message));
  }

  // Empty for a null.
  std::string_view cell(std::size_t column) const {
    const std::string_view text =
        places_[column] == kAbsent ? std::string_view() : record_->values[places_[column]];
    return text == "\\N" || equals_ignoring_case(text, "null") ? std::string_view() : text;
  }

  void map_columns() {
    places_.fill(kAbsent);
    for (std::size_t i = 0; i < record_->names.size(); ++i) {
      const std::string& name = record_->names[i];
      if (const Column column = column_named(name); column != kColumns) {
        if (has(column)) complain(column, "is given twice; remove one");
        places_[column] = i;
      } else if (const auto meant = likely_column(name); meant && warned_of_.emplace(name).second) {
        diagnostics_.warning({file_, record_->line}, printable(name), "is ignored; " + *meant);
      }
    }
  }

  // A misspelt "active" would quietly drop the key.
  void note_inactive() {
    static const std::set<std::string> kUsual{"inactive", "revoked",   "expired", "disabled",
                                              "blocked",  "suspended", "deleted", "pending"};
    const std::string status = lowered(cell(kStatus));
    if (kUsual.contains(status) || !warned_of_.insert(status).second) return;
    diagnostics_.warning(
        {file_, record_->line}, "status",
        fmt::format("'{}' is not 'active', so such keys are unknown", printable(status, 20)));
  }

  // Bare keys never equal a header that starts with "Bearer".
  void note_lack_of_scheme() {
    const bool is_whole_header = limit_.counts_by(KeyPart::Kind::header) &&
                                 equals_ignoring_case(limit_.key.front().name, "Authorization");
    if (!is_whole_header || cell(kKey).contains(' ') || !warned_of_.emplace("\nscheme").second) return;
    diagnostics_.warning({file_, record_->line}, cell(kKey).empty() ? "key_hash" : "key",
                         "is compared with the whole Authorization header, scheme and all; if clients send "
                         "'Bearer KEY', give the limit 'key: bearer'");
  }

  std::optional<Sha256> read_digest() const {
    std::string key(cell(kKey));
    if (key.empty()) {
      const auto digest = parse_digest(cell(kKeyHash));
      if (!digest)
        complain(cell(kKeyHash).empty() ? kKey : kKeyHash,
                 cell(kKeyHash).empty() ? "the entry needs 'key' or 'key_hash'"
                                        : "must be the key's SHA-256, as 64 hex digits");
      return digest;
    }
    if (!is_utf8(key)) complain(kKey, "is not UTF-8; save the file as UTF-8");
    if (key.contains("E+") && parse_number<double>(key))
      complain(kKey, "a spreadsheet has rounded this to a number; import the column as text");
    return sha256(limit_.counts_by(KeyPart::Kind::ip) ? read_client(key) : limit_.normalise_key(key));
  }

  std::string read_client(std::string_view text) const {
    const auto prefix = Prefix::parse(text);
    if (!prefix) complain(kKey, prefix.error());
    const Prefix client = policy_.client_of(prefix.value_or(Prefix()).first, limit_);
    if (prefix && prefix->length < client.length)
      complain(kKey, fmt::format("is wider than one client, which is a /{}; list each", client.length));
    return client.to_string();
  }

  // They share one budget, which cannot have two sizes.
  void check_keys_of_one_id(const KeyDirectory::Entry& entry) {
    const KeyDirectory::Entry& first = first_of_id_.try_emplace(std::string(cell(kId)), entry).first->second;
    if (out_.plans_[first.plan] != out_.plans_[entry.plan])
      complain(kId,
               fmt::format("the same id is on line {}, with other rates; give them the same rates or two ids",
                           first.line));
  }

  Nanos read_expiry() const {
    const std::string_view text = cell(kExpiresAt);
    if (text.empty() || equals_ignoring_case(text, "infinity")) return KeyDirectory::Entry().expires;
    const auto time = parse_timestamp(text);
    if (!time)
      complain(kExpiresAt,
               fmt::format("cannot tell which time '{}' is; write it as 2026-01-31 or 2026-01-31T12:00:00Z",
                           printable(text, 40)));
    return time.value_or(0);
  }

  std::uint32_t read_id() {
    const std::string_view id = cell(kId);
    const auto is_control = [](unsigned char c) { return c < ' ' || c == 0x7f; };
    if (id.size() > bounds::kNameLength || std::ranges::any_of(id, is_control) || !is_utf8(id)) {
      complain(kId, fmt::format("must be one line of at most {} bytes of UTF-8", bounds::kNameLength));
    }
    out_.ids_ += id;
    return id.size();
  }

  std::uint32_t read_plan() {
    std::string written;
    for (std::size_t column = kRate; column < kColumns; ++column)
      written.append(places_[column] == kAbsent ? "\r" : cell(column)) += '\n';
    const auto [known, is_new] = plans_.try_emplace(std::move(written), out_.plans_.size());
    if (is_new) out_.plans_.push_back(read_windows());
    return known->second;
  }

  void add_window(std::vector<Window>& windows, Column column, const Result<Rate>& rate) const {
    if (rate && rate->count == 0) return;
    const Result<> fits = rate ? check_window(limit_.algorithm, *rate, windows) : Failure(rate.error());
    if (!fits) return complain(column, fits.error());
    windows.push_back(Window::of(*rate));
  }

  std::vector<Window> read_windows() const {
    std::vector<Window> windows;
    if (!has(kRate) &&
        std::ranges::count(places_.begin() + kPerSecond, places_.end(), kAbsent) == std::ssize(kPeriods))
      windows = limit_.windows;
    // A comma may also group a number's digits, so it parts rates only after a period.
    std::string rates(cell(kRate));
    for (std::size_t at = rates.find('/'); (at = rates.find(',', at)) != std::string::npos;
         at = rates.find('/', at))
      rates[at] = ';';
    for (const std::string_view text : split_any(rates, ";")) {
      if (may_mean_months(text))
        diagnostics_.warning({file_, record_->line}, "rate", std::string(kMinutesNotMonths));
      if (trim(text) != "0") add_window(windows, kRate, parse_rate(trim(text)));
    }
    for (std::size_t i = 0; i < kPeriods.size(); ++i) {
      const auto column = static_cast<Column>(kPerSecond + i);
      const auto count = cell(column).empty() ? 0 : parse_count(cell(column));
      add_window(windows, column,
                 count ? Result<Rate>({static_cast<double>(*count), kPeriods[i]}) : Failure(count.error()));
    }
    std::ranges::sort(windows, {}, [](const Window& window) { return window.rate.period; });
    if (!cell(kBurst).empty()) read_burst(windows);
    return windows;
  }

  void read_burst(std::vector<Window>& windows) const {
    const auto burst = parse_count(cell(kBurst));
    if (!burst) return complain(kBurst, burst.error());
    if (*burst == 0) return;
    if (limit_.algorithm != Algorithm::token_bucket || windows.size() != 1)
      return complain(kBurst, "needs token_bucket and exactly one rate");
    if (static_cast<double>(*burst) / windows.front().rate.per_second() > to_seconds(bounds::kRefillTime))
      return complain(kBurst, "would take more than five years to refill");
    windows.front().capacity = *burst;
  }

  std::string_view file_;
  const Limit& limit_;
  const Policy& policy_;
  KeyDirectory& out_;
  Diagnostics& diagnostics_;
  const Record* record_ = nullptr;
  std::array<std::size_t, kColumns> places_{};
  absl::flat_hash_map<std::string, std::uint32_t> plans_;
  absl::flat_hash_map<std::string, KeyDirectory::Entry> first_of_id_;
  std::set<std::string> warned_of_;
};

std::shared_ptr<const KeyDirectory> KeyDirectory::read(std::string_view file, std::string_view text,
                                                       const Limit& limit, const Policy& policy,
                                                       Diagnostics& diagnostics) {
  auto directory = std::make_shared<KeyDirectory>();
  // As a failed export leaves it.
  if (trim(text).empty()) {
    diagnostics.error({file, 1}, {}, "the file is empty; for no keys, write just a header or []");
    return directory;
  }
  KeysFileReader reader(file, limit, policy, *directory, diagnostics);
  const RecordSink sink{[](std::string_view name) { return column_named(name) <= kKeyHash; },
                        [&](const Record& record) { reader.take(record); }};
  const Format format = format_of(file, text);
  (format == Format::csv    ? read_csv_records
   : format == Format::json ? read_json_records
                            : read_yaml_records)(file, text, sink, diagnostics);

  return directory;
}

}  // namespace rlbpf
