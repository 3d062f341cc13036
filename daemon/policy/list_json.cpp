#include <absl/container/flat_hash_map.h>

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>
#include <spanstream>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/list_formats.hpp"
#include "policy/list_record.hpp"

namespace rlbpf {
namespace {

// GitHub's /meta names each list after a service, and adds services over time.
constexpr std::array<std::string_view, 2> kGitHubMarks{"verifiable_password_authentication", "hooks"};

// Takes addresses only from fields that are named for them, as another field may hold a gateway or an
// exception.
class JsonList final : public nlohmann::json::json_sax_t {
 public:
  JsonList(std::string_view text, ListBuilder& list)
      : text_(text), stream_(std::span(text)), list_(list), line_(list.line()) {}

  void read() {
    while (!(stream_ >> std::ws).eof() &&
           nlohmann::json::sax_parse(stream_, this, nlohmann::json::input_format_t::json, false, true)) {
    }
    if (!list_.failed()) review();
  }

  bool null() override { return true; }
  bool boolean(bool truth) override { return value(truth ? "true" : "false"); }
  bool number_integer(number_integer_t number) override { return value(std::to_string(number)); }
  bool number_unsigned(number_unsigned_t number) override { return value(std::to_string(number)); }
  bool number_float(number_float_t, const string_t& written) override { return value(written); }
  bool string(string_t& text) override { return value(trim_unicode(text)); }
  bool binary(binary_t&) override { return false; }
  bool start_object(std::size_t) override { return descend(false); }
  bool start_array(std::size_t) override { return descend(true); }

  bool key(string_t& name) override {
    Level& level = levels_.back();
    const auto [known, is_new] = roles_.try_emplace(name);
    if (is_new) known->second = list_role_of(name);
    level.role = known->second;
    level.key = name;
    if (levels_.size() == 1 && std::ranges::count(kGitHubMarks, name) > 0) is_github_ = true;
    is_spamhaus_ = is_spamhaus_ || name == "sblid";
    return true;
  }

  bool end_array() override { return ascend(); }

  bool end_object() override {
    Level& level = levels_.back();
    std::vector<ListField> fields;
    for (const auto& [role, text] : level.fields) fields.push_back({role, text});
    list_.move_to(level.line);
    const bool has_address = std::ranges::any_of(fields, holds_addresses, &ListField::role);
    if (has_address || !level.entries.empty()) {
      if (!is_record_in_force(fields, list_)) {
        level.entries.clear();
      } else if (has_address && !is_under_opposite_name(levels_.size() - 1)) {
        // The levels above may yet turn out to be switched off, so the entry waits with them.
        level.entries.push_back({level.line, std::move(level.fields)});
      }
    }
    return ascend();
  }

  bool parse_error(std::size_t, const std::string&, const nlohmann::json::exception& error) override {
    list_.move_to(line());
    const bool is_cut = stream_.rdbuf()->in_avail() <= 0 && !levels_.empty();
    list_.refuse_file(std::string_view(error.what()).contains("UTF-8")
                          ? "this is in a legacy code page; save the file as UTF-8"
                      : is_cut ? "the JSON ends too early; the file may be cut off"
                               : "this is not valid JSON");
    return false;
  }

 private:
  using Fields = std::vector<std::pair<ListRole, std::string>>;
  struct Entry {
    int line = 0;
    Fields fields;
  };
  struct Level {
    bool is_array = false;
    int line = 0;
    std::string key;  // an object's latest, or that under which an array stands
    ListRole role = ListRole::note;
    Fields fields;
    std::vector<Entry> entries;
  };

  int line() {
    const auto position =
        static_cast<std::size_t>(stream_.rdbuf()->pubseekoff(0, std::ios::cur, std::ios::in));
    line_ += static_cast<int>(std::count(text_.begin() + counted_, text_.begin() + position, '\n'));
    counted_ = position;
    return line_;
  }

  bool descend(bool is_array) {
    Level level;
    level.is_array = is_array;
    level.line = line();
    if (is_array) {
      level.role = levels_.empty() ? ListRole::address : levels_.back().role;
      if (!levels_.empty()) level.key = levels_.back().key;
      has_list_ = has_list_ || holds_addresses(level.role);
    }
    list_.move_to(level.line);
    if (is_array && !levels_.empty() && levels_.back().is_array) level.role = ListRole::note;
    levels_.push_back(std::move(level));
    if (levels_.size() > bounds::kNesting)
      list_.refuse_file(fmt::format("nested deeper than the limit of {} levels", bounds::kNesting));
    return !list_.stopped();
  }

  bool ascend() {
    std::vector<Entry> entries = std::move(levels_.back().entries);
    levels_.pop_back();
    if (!levels_.empty()) {
      std::ranges::move(entries, std::back_inserter(levels_.back().entries));
      if (levels_.back().entries.size() > bounds::kListedAddresses) refuse_too_many();
      return !list_.stopped();
    }
    std::vector<ListField> fields;
    for (const Entry& entry : entries) {
      fields.clear();
      for (const auto& [role, text] : entry.fields) fields.push_back({role, text});
      list_.move_to(entry.line);
      add_list_record(fields, list_);
    }
    return !list_.stopped();
  }

  void refuse_too_many() {
    list_.refuse_file(fmt::format("more than the limit of {} listed addresses", bounds::kListedAddresses));
  }

  bool is_under_opposite_name(std::size_t depth) {
    for (std::size_t i = 0; i < depth; ++i) {
      if (levels_[i].is_array || !list_.is_opposite_name(levels_[i].key)) continue;
      list_.move_to(line());
      list_.refuse_file(fmt::format("the addresses under '{}' do not belong in {}; extract those that do",
                                    printable(levels_[i].key), list_.field()));
      return true;
    }
    return false;
  }

  bool value(std::string_view text) {
    if (levels_.empty()) {
      list_.move_to(line());
      list_.refuse_file("expected a JSON object or list");
      return false;
    }
    Level& level = levels_.back();
    const bool is_address = resembles_address(text) && parse_list_entry(text);
    const bool is_service = is_github_ && levels_.size() == 2 && level.is_array && is_address;
    if (is_service) services_.insert(level.key);
    if (level.is_array && (holds_addresses(level.role) || is_service)) {
      list_.move_to(line());
      if (!is_under_opposite_name(levels_.size()))
        level.entries.push_back({list_.line(), {{ListRole::address, std::string(text)}}});
      if (level.entries.size() > bounds::kListedAddresses) refuse_too_many();
    } else if (!level.is_array && level.role != ListRole::note) {
      level.fields.emplace_back(level.role, text);
    } else if (is_address) {
      if (is_under_opposite_name(levels_.size())) return false;
      if (!stray_) stray_.emplace(line(), level.key);
    } else if (level.key == "service" || level.key == "systemService") {
      services_.emplace(text);
    } else if (level.key == "records" && levels_.size() <= 2) {
      promised_ = parse_number<std::size_t>(text);
    }
    return !list_.stopped();
  }

  void review() {
    list_.move_to(stray_ ? stray_->first : 0);
    if (stray_) {
      std::string message = fmt::format(
          "the field '{}' holds an address, but is not read: its name is not one such as ip, cidr or "
          "addresses",
          printable(stray_->second));
      if (list_.size() == 0) return list_.error("this is not an address list in a known format: " + message);
      list_.warn("stray", std::move(message));
    }
    list_.move_to(0);
    if (list_.size() == 0 && !has_list_ && promised_ != 0U)
      return list_.error("this JSON holds no address list; the download may have failed");
    if (is_spamhaus_ && (!promised_ || *promised_ > list_.size()))
      list_.warn("cut",
                 "Spamhaus's closing count is missing or is more than the entries; the file may be cut off");
    if (list_.purpose() != ListPurpose::deny && services_.size() > 1) {
      list_.warn("services", fmt::format("the ranges of all {} services are in {}, including any that the "
                                         "provider rents out; extract the service that you mean",
                                         services_.size(), list_.field()));
    }
  }

  std::string_view text_;
  std::ispanstream stream_;
  ListBuilder& list_;
  int line_;
  std::size_t counted_ = 0;
  std::vector<Level> levels_;
  absl::flat_hash_map<std::string, ListRole> roles_;
  std::set<std::string> services_;
  std::optional<std::pair<int, std::string>> stray_;  // the line and field of the first address not read
  std::optional<std::size_t> promised_;
  bool has_list_ = false;
  bool is_github_ = false;
  bool is_spamhaus_ = false;
};

}  // namespace

void read_json_list(std::string_view text, ListBuilder& list) { JsonList(text, list).read(); }

}  // namespace rlbpf
