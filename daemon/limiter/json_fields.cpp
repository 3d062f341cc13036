#include "limiter/json_fields.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <vector>

#include "base/encoding.hpp"
#include "policy/key_spelling.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

// Follows a path through the parser's events, and builds no tree.
class JsonPathFollower final : public nlohmann::json::json_sax_t {
 public:
  JsonPathFollower(std::string_view path, VisitField visit) : steps_(split_any(path, "[].")), visit_(visit) {}

  bool null() override { return true; }
  bool boolean(bool value) override { return take(value ? "true" : "false"); }
  bool number_integer(number_integer_t value) override { return take(std::to_string(value)); }
  bool number_unsigned(number_unsigned_t value) override { return take(std::to_string(value)); }
  // So that 7.0 and 70e-1 are 7.
  bool number_float(number_float_t value, const string_t&) override { return take(fmt::format("{}", value)); }
  bool string(string_t& value) override { return take(value); }
  bool binary(binary_t&) override { return true; }

  bool start_object(std::size_t) override { return enter(); }
  bool end_object() override { return leave(); }
  bool start_array(std::size_t) override {
    enter();
    place_.is_usual = false;
    return true;
  }
  bool end_array() override { return leave(); }

  bool key(string_t& name) override {
    place_ = outer_.back();
    if (place_.is_astray) return true;
    // What lies below the path counts too: a database may run {"$eq": "alice"}.
    place_.is_usual &= place_.steps < steps_.size();
    const std::vector<std::string_view> sent =
        split_any(std::string_view(name).substr(0, name.find('\0')), "[].");
    place_.is_astray = sent.empty() && place_.steps < steps_.size();
    for (std::size_t i = 0; i < sent.size() && place_.steps < steps_.size() && !place_.is_astray; ++i) {
      const std::string_view step = steps_[place_.steps++];
      if (sent[i] == step) continue;
      // Go and ASP.NET ignore case, in any script.
      place_.is_usual = false;
      place_.is_astray = case_folded(sent[i]) != case_folded(step);
    }
    return true;
  }

  bool parse_error(std::size_t, const std::string&, const nlohmann::json::exception&) override {
    return false;
  }

 private:
  struct Place {
    std::size_t steps = 0;  // of the path, that lead here
    bool is_astray = false;
    bool is_usual = true;
  };

  bool enter() {
    outer_.push_back(place_);
    return true;
  }

  bool leave() {
    place_ = outer_.back();
    outer_.pop_back();
    return true;
  }

  bool take(std::string_view text) {
    if (!place_.is_astray && place_.steps == steps_.size())
      visit_({text, place_.is_usual ? FieldValue::Reading::usual : FieldValue::Reading::other_name});
    return true;
  }

  const std::vector<std::string_view> steps_;
  VisitField visit_;
  Place place_;
  std::vector<Place> outer_;
};

// In any of Unicode's encodings, after any byte-order mark, white space or control character.
bool starts_as_json(std::string_view content) {
  const auto first = std::ranges::find_if(content, [](char c) { return c > ' ' && c <= '~'; });
  return first != content.end() && std::string_view("{[/").contains(*first);
}

// Python and Jackson tell UTF-16 and UTF-32 by the zeros in the first bytes.
std::optional<std::string> json_as_utf8(std::string_view content) {
  using namespace std::string_view_literals;
  if (!content.substr(0, 4).contains('\0')) return utf8_or_latin1(content);
  const std::string_view mark = content.starts_with("\0\0\0"sv)      ? "\0\0\xfe\xff"sv
                                : content.substr(1, 3) == "\0\0\0"sv ? "\xff\xfe\0\0"sv
                                                                     : ""sv;
  auto text = decode_text(std::string(mark).append(content));
  return text ? std::optional(std::move(*text)) : std::nullopt;
}

bool declares_json(const Header& header) {
  return header.is("Content-Type") && lowered(media_type(header.value)).ends_with("json");
}

}  // namespace

FormReading for_each_json_field(const Request& request, std::string_view path, VisitField visit) {
  const bool is_declared = std::ranges::any_of(request.headers, declares_json);
  return for_each_content(request, [&](std::string_view content, bool is_usual) {
    if (!is_usual || trim(content).empty() || !(is_declared || starts_as_json(content)))
      return FormReading::read;
    const std::optional<std::string> text = json_as_utf8(content);
    JsonPathFollower follower(path, visit);
    // Go ignores what follows the first value, and some parsers skip comments. Others forgive more than this
    // one does, so a body that it cannot parse may still hold the field.
    const bool is_parsed =
        text && nlohmann::json::sax_parse(*text, &follower, nlohmann::json::input_format_t::json,
                                          /*strict=*/false, /*ignore_comments=*/true);
    return is_parsed ? FormReading::read : FormReading::unreadable;
  });
}

}  // namespace rlbpf
