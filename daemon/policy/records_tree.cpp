#include <algorithm>
#include <nlohmann/json.hpp>
#include <spanstream>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/node.hpp"
#include "policy/records.hpp"

namespace rlbpf {
namespace {

constexpr const char* kExpectedShape = "expected a list of entries, each a map with 'key' or 'key_hash'";

void add_to_list(std::string& list, std::string_view item) {
  list.append(list.empty() ? "" : ";").append(trim_unicode(item));
}

// Streams the records, since the YAML parser would hold a JSON list whole and read it far more slowly.
class JsonRecords final : public nlohmann::json::json_sax_t {
 public:
  JsonRecords(std::string_view file, std::string_view text, const RecordSink& sink, Diagnostics& diagnostics)
      : file_(file), text_(text), stream_(std::span(text)), sink_(sink), diagnostics_(diagnostics) {}

  void read() {
    while (!(stream_ >> std::ws).eof() &&
           nlohmann::json::sax_parse(stream_, this, nlohmann::json::input_format_t::json, false, true)) {
    }
  }

  bool null() override { return value(""); }
  bool boolean(bool truth) override { return value(truth ? "true" : "false"); }
  bool number_integer(number_integer_t number) override { return value(std::to_string(number)); }
  bool number_unsigned(number_unsigned_t number) override { return value(std::to_string(number)); }
  bool number_float(number_float_t, const string_t& written) override { return value(written); }
  bool string(string_t& text) override { return value(text); }
  bool binary(binary_t&) override { return false; }
  bool start_array(std::size_t) override { return descend(); }
  bool end_array() override { return --depth_ >= 0; }

  bool start_object(std::size_t) override {
    // A map in a list of a map that is no entry itself: the outer one only wraps the list.
    const bool is_wrapped = record_depth_ == 1 && depth_ == 2 &&
                            std::ranges::none_of(record_.names, sink_.is_key_column) &&
                            is_wrapper(record_.names.back());
    if (record_depth_ == 0 || is_wrapped) {
      record_depth_ = depth_ + 1;
      record_ = {.line = line()};
    }
    return descend();
  }

  bool key(string_t& name) override {
    if (depth_ != record_depth_) return true;
    record_.names.push_back(name);
    record_.values.emplace_back();
    return true;
  }

  bool end_object() override {
    if (depth_-- != record_depth_) return true;
    record_depth_ = 0;
    record_.names_changed = last_names_ != record_.names;
    if (record_.names_changed) last_names_ = record_.names;
    if (record_.names.size() != 1 || !is_wrapper(record_.names.front())) sink_.take(record_);
    return !diagnostics_.saturated();
  }

  // The library's own message quotes the text, which may be a key.
  bool parse_error(std::size_t, const std::string&, const nlohmann::json::exception& error) override {
    const std::string_view cause = error.what();
    if (cause.contains("UTF-8")) return refuse("this is in a legacy code page; save the file as UTF-8");
    const std::string_view unexpected = cause.substr(std::min(cause.size(), cause.find(" - ")));
    return refuse(
        fmt::format("this is not valid JSON{}", unexpected.substr(0, unexpected.find("; last read"))));
  }

  static bool is_wrapper(std::string_view name) {
    return lowered(name).ends_with("keys") || name == "data" || name == "rows" || name == "items";
  }

 private:
  int line() {
    const auto position =
        static_cast<std::size_t>(stream_.rdbuf()->pubseekoff(0, std::ios::cur, std::ios::in));
    line_ += static_cast<int>(std::ranges::count(text_.substr(counted_, position - counted_), '\n'));
    counted_ = position;
    return line_;
  }

  bool refuse(std::string message) {
    diagnostics_.error({file_, line()}, {}, std::move(message));
    return false;
  }

  bool descend() {
    return ++depth_ <= static_cast<int>(bounds::kNesting) ||
           refuse(fmt::format("nested deeper than the limit of {} levels", bounds::kNesting));
  }

  bool value(std::string_view text) {
    if (record_depth_ == 0) return depth_ > 0 && text.empty() ? true : refuse(kExpectedShape);
    add_to_list(record_.values.back(), text);
    return true;
  }

  std::string_view file_;
  std::string_view text_;
  std::ispanstream stream_;
  const RecordSink& sink_;
  Diagnostics& diagnostics_;
  Record record_;
  std::optional<std::vector<std::string>> last_names_;
  int depth_ = 0;
  int record_depth_ = 0;  // 0 outside a record
  int line_ = 1;
  std::size_t counted_ = 0;
};

}  // namespace

void read_json_records(std::string_view file, std::string_view text, const RecordSink& sink,
                       Diagnostics& diagnostics) {
  JsonRecords(file, text, sink, diagnostics).read();
}

void read_yaml_records(std::string_view file, std::string_view text, const RecordSink& sink,
                       Diagnostics& diagnostics) {
  const auto take = [&](const Node& entry) {
    if (entry.kind == Node::Kind::null) return;
    if (entry.kind != Node::Kind::map) return diagnostics.error(entry.position, {}, kExpectedShape);
    Record record{.line = entry.position.line};
    for (std::size_t i = 0; i < entry.items.size(); ++i) {
      record.names.push_back(entry.keys[i]->text);
      std::string& value = record.values.emplace_back(trim_unicode(entry.items[i]->text));
      for (const NodePtr& item : entry.items[i]->items) add_to_list(value, item->text);
    }
    sink.take(record);
  };
  const YamlOptions options{.most_values = 64 * bounds::kKeys, .take_item = take};
  for (const NodePtr& document : parse_yaml(file, std::string(text), options, diagnostics)) {
    if (document->kind == Node::Kind::list) continue;
    const auto wrapper = std::ranges::find_if(document->keys, JsonRecords::is_wrapper, &Node::text);
    const Node* list = wrapper == document->keys.end() ? nullptr : document->find((*wrapper)->text);
    if (list == nullptr || list->kind != Node::Kind::list)
      return diagnostics.error(document->position, {}, kExpectedShape);
    for (const NodePtr& entry : list->items) take(*entry);
  }
}

}  // namespace rlbpf
