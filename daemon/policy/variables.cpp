#include "policy/variables.hpp"

#include <algorithm>
#include <unordered_map>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/envoy_files.hpp"

namespace rlbpf {
namespace {

// Braces mean something to YAML, so each reference is first swapped for a marker of the same length,
// which keeps columns true. A marker is a private-use character that numbers the reference, and padding.
constexpr std::string_view kMarkerLead = "\xee";
constexpr std::size_t kMarkerSize = 3;
constexpr std::size_t kMostMarkers = 4096;
constexpr std::string_view kEscape = "$${";

// Takes the text up to the next line that starts a document.
std::string_view take_document(std::string_view& rest) {
  std::size_t end = rest.find("\n---");
  while (end != std::string_view::npos && end + 4 < rest.size() && !is_space(rest[end + 4]))
    end = rest.find("\n---", end + 1);
  const std::string_view text = rest.substr(0, end == std::string_view::npos ? end : end + 1);
  rest.remove_prefix(text.size());
  return text;
}

bool has_variables(std::string_view text) {
  if (!text.contains("${")) return false;
  if (!text.contains("domain")) return true;
  Diagnostics ignored;
  const auto roots = parse_yaml({}, std::string(text), {.most_values = bounds::kPolicyValues}, ignored);
  return roots.empty() || !is_envoy_document(*roots.front());
}

class References {
 public:
  References(Inputs& inputs, Diagnostics& diagnostics) : inputs_(inputs), diagnostics_(diagnostics) {}

  std::string mask(const TextFile& document) {
    std::string masked;
    for (std::string_view rest = document.text; !rest.empty();) {
      if (mask_document(take_document(rest), masked)) continue;
      diagnostics_.error({document.name}, {}, fmt::format("more than {} different variables", kMostMarkers));
      return {};
    }
    return masked;
  }

  std::string expand(std::string_view scalar, Position position) {
    std::string out;
    while (!scalar.empty()) {
      const bool marked = scalar.starts_with(kMarkerLead) && scalar.size() >= kMarkerSize;
      const std::size_t number = marked ? (scalar[1] & 63) << 6 | (scalar[2] & 63) : kMostMarkers;
      const bool known = number < texts_.size() && scalar.size() >= texts_[number].size();
      out += known ? resolve(texts_[number], position) : std::string(1, scalar.front());
      scalar.remove_prefix(known ? texts_[number].size() : 1);
    }
    if (!is_utf8(out)) {
      diagnostics_.error(
          position, {},
          fmt::format("'{}' is in a legacy code page; save the file as UTF-8", printable(out, 60)));
    }
    return out;
  }

 private:
  // False if the markers run out.
  bool mask_document(std::string_view rest, std::string& masked) {
    const std::string_view starts = has_variables(rest) ? "$\xee" : kMarkerLead;
    while (!rest.empty()) {
      const std::size_t plain = std::min(rest.find_first_of(starts), rest.size());
      masked += rest.substr(0, plain);
      rest.remove_prefix(plain);
      const std::string_view reference = reference_at(rest);
      if (reference.empty()) {
        masked += rest.substr(0, 1);
        rest.remove_prefix(std::min<std::size_t>(1, rest.size()));
        continue;
      }
      const auto [entry, is_new] = numbers_.try_emplace(reference, texts_.size());
      if (is_new) texts_.push_back(reference);
      if (entry->second >= kMostMarkers) return false;
      masked += kMarkerLead;
      masked += static_cast<char>(0x80 | entry->second >> 6);
      masked += static_cast<char>(0x80 | (entry->second & 63));
      masked.append(reference.size() - kMarkerSize, '_');
      rest.remove_prefix(reference.size());
    }
    return true;
  }

  static std::string_view reference_at(std::string_view text) {
    // The user's own private-use characters are masked too, and resolve to themselves.
    const bool private_use = text.starts_with(kMarkerLead) && text.size() >= kMarkerSize &&
                             (text[1] & 0xc0) == 0x80 && (text[2] & 0xc0) == 0x80;
    if (private_use || text.starts_with(kEscape)) return text.substr(0, kMarkerSize);
    if (!text.starts_with("${")) return {};
    constexpr std::size_t kLongest = 4096;
    const std::size_t end = text.substr(0, kLongest).find_first_of("}\n");
    return end == std::string_view::npos || text[end] != '}' ? std::string_view() : text.substr(0, end + 1);
  }

  std::string resolve(std::string_view reference, Position position) {
    if (reference == kEscape) return "${";
    if (!reference.starts_with('$')) return std::string(reference);
    const std::string_view inside = reference.substr(2, reference.size() - 3);
    const std::size_t split = inside.find(":-");
    const std::string name(inside.substr(0, split));
    const bool well_formed = !name.empty() && !inside.contains("${") &&
                             std::ranges::all_of(name, [](char c) { return is_alphanumeric(c) || c == '_'; });
    if (!well_formed) {
      diagnostics_.error(
          position, {},
          fmt::format("'{}' is not ${{NAME}} or ${{NAME:-default}}; write $${{ for a plain ${{",
                      printable(reference)));
      return {};
    }
    const auto value = inputs_.variable(name);
    if (split != std::string_view::npos && value.value_or("").empty())
      return std::string(inside.substr(split + 2));
    if (!value) {
      diagnostics_.error(
          position, {}, fmt::format("the variable {0} is not set; set it, or write ${{{0}:-default}}", name));
    }
    return value.value_or("");
  }

  Inputs& inputs_;
  Diagnostics& diagnostics_;
  std::vector<std::string_view> texts_;
  std::unordered_map<std::string_view, std::size_t> numbers_;
};

}  // namespace

std::vector<NodePtr> parse_documents(Inputs& inputs, Diagnostics& diagnostics) {
  std::vector<NodePtr> roots;
  for (const TextFile& document : inputs.bundle().documents) {
    References references(inputs, diagnostics);
    const YamlOptions options{
        .most_values = bounds::kPolicyValues, .expand = [&](const std::string& scalar, Position position) {
          if (scalar == kHiddenSecret)
            diagnostics.error(position, {},
                              "'policy show' has hidden a secret here; put the real value back");
          return references.expand(scalar, position);
        }};
    for (NodePtr& root : parse_yaml(document.name, references.mask(document), options, diagnostics)) {
      roots.push_back(std::move(root));
    }
  }
  return roots;
}

}  // namespace rlbpf
