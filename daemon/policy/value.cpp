#include "policy/value.hpp"

#include <algorithm>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "base/units.hpp"

namespace rlbpf {

std::string Value::path_to(std::string_view name) const {
  return path_.empty() ? std::string(name) : fmt::format("{}.{}", path_, name);
}

void Value::allow_fields(const std::vector<std::string_view>& names) const {
  for (const auto& [key, value] : entries()) {
    const std::string& name = key.node_->text;
    if (std::ranges::find(names, name) != names.end() || diagnostics_->saturated()) continue;
    key.error("unknown field; " +
              (name.contains(':') ? "put a space after the colon" : suggest(name, names)));
  }
}

Value Value::operator[](std::string_view name) const {
  if (is_map()) {
    for (std::size_t i = 0; i < node_->keys.size(); ++i) {
      if (node_->keys[i]->text != name) continue;
      const Node& item = *node_->items[i];
      const Position position = item.kind == Node::Kind::null ? node_->keys[i]->position : item.position;
      return {&item, position, path_to(name), *diagnostics_};
    }
  }
  return {nullptr, position_, path_to(name), *diagnostics_};
}

const Value& Value::required() const {
  if (!*this) error("is required");
  return *this;
}

std::vector<std::pair<Value, Value>> Value::entries() const {
  std::vector<std::pair<Value, Value>> entries;
  if (*this && !is_map()) error("expected a map of 'name: value' fields");
  for (std::size_t i = 0; is_map() && i < node_->keys.size(); ++i) {
    const Node& key = *node_->keys[i];
    const Node& item = *node_->items[i];
    const std::string path = path_to(key.text);
    entries.emplace_back(
        Value(&key, key.position, path, *diagnostics_),
        Value(&item, item.kind == Node::Kind::scalar ? item.position : key.position, path, *diagnostics_));
  }
  return entries;
}

std::vector<Value> Value::items() const {
  if (!*this) return {};
  if (node_->kind != Node::Kind::list) return {*this};
  std::vector<Value> items;
  for (const NodePtr& node : node_->items) {
    Value item(node.get(), node->position, fmt::format("{}[{}]", path_, items.size()), *diagnostics_);
    if (!item) item.error("is empty");
    items.push_back(std::move(item));
  }
  return items;
}

std::vector<Value> Value::some_items() const {
  std::vector<Value> all = items();
  if (node_ != nullptr && all.empty())
    error("is empty; list at least one, or leave the field out to match all");
  return all;
}

std::optional<std::string> Value::text() const {
  if (!*this) return std::nullopt;
  if (node_->kind == Node::Kind::scalar) return node_->text;
  error(is_map() ? "expected a single value, not a map; quote a value that holds { or ': '"
                 : "expected a single value, not a list");
  return std::nullopt;
}

std::optional<bool> Value::boolean() const { return parsed(parse_boolean); }

std::optional<std::uint64_t> Value::count(std::uint64_t least, std::uint64_t most) const {
  const auto number = parsed(parse_count);
  if (!number || (*number >= least && *number <= most)) return number;
  error(fmt::format("must be from {} to {}", least, most));
  return std::nullopt;
}

std::vector<Prefix> Value::prefixes() const {
  std::vector<Prefix> prefixes;
  for (const Value& item : items()) {
    const std::string written = item.text().value_or("");
    for (const std::string_view word : split_any(written, ", \t\n")) {
      if (const auto prefix = Prefix::parse(trim_unicode(word))) {
        prefixes.push_back(*prefix);
      } else {
        item.error(prefix.error());
      }
    }
  }
  return prefixes;
}

std::optional<std::size_t> Value::index_in(std::span<const std::string_view> names) const {
  const auto written = text();
  if (!written) return std::nullopt;
  for (std::size_t i = 0; i < names.size(); ++i) {
    if (equals_ignoring_case(names[i], trim_unicode(*written))) return i;
  }
  error(fmt::format("unknown value '{}'; {}", printable(*written),
                    suggest(*written, {names.begin(), names.end()})));
  return std::nullopt;
}

}  // namespace rlbpf
