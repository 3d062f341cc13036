#pragma once

#include <initializer_list>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/address.hpp"
#include "policy/diagnostics.hpp"
#include "policy/node.hpp"

namespace rlbpf {

// A node, or the place where one could have been, read as a typed value.
// A reader gives nothing for an absent or null value; for a wrong one it also reports why.
class Value {
 public:
  Value(const Node& root, Diagnostics& diagnostics) : Value(&root, root.position, {}, diagnostics) {}

  explicit operator bool() const { return node_ != nullptr && node_->kind != Node::Kind::null; }
  bool is_map() const { return node_ != nullptr && node_->kind == Node::Kind::map; }
  bool is_list() const { return node_ != nullptr && node_->kind == Node::Kind::list; }
  bool is_quoted() const { return node_ != nullptr && node_->is_quoted; }
  Position position() const { return position_; }
  Origin origin() const { return {std::string(position_.file), position_.line, position_.column, path_}; }
  void error(std::string message) const { diagnostics_->error(position_, path_, std::move(message)); }
  void warning(std::string message) const { diagnostics_->warning(position_, path_, std::move(message)); }
  Diagnostics& diagnostics() const { return *diagnostics_; }

  // Reports a value that is not a map, and fields outside `names`.
  void allow_fields(const std::vector<std::string_view>& names) const;
  Value operator[](std::string_view name) const;
  // True also of a field that is written with no value.
  bool has(std::string_view name) const { return is_map() && node_->find(name) != nullptr; }
  // Reports this value if it is absent.
  const Value& required() const;
  // Of a map whose keys are the user's own.
  std::vector<std::pair<Value, Value>> entries() const;
  // A single value counts as a list of one.
  std::vector<Value> items() const;
  // The same for a list that narrows a match, where an empty one would match everything.
  std::vector<Value> some_items() const;

  std::optional<std::string> text() const;
  std::optional<bool> boolean() const;
  std::optional<std::uint64_t> count(std::uint64_t least, std::uint64_t most) const;
  // Addresses and CIDRs. One item may hold several, as a variable does.
  std::vector<Prefix> prefixes() const;

  // `parse` takes the text and returns a Result.
  template <typename Parse>
  auto parsed(Parse parse) const -> std::optional<typename decltype(parse(std::string_view()))::value_type> {
    const auto written = text();
    if (!written) return std::nullopt;
    auto result = parse(*written);
    if (result) return std::move(*result);
    error(result.error());
    return std::nullopt;
  }

  // `names` is in the order of the enum.
  template <typename Enum>
  std::optional<Enum> choice(std::span<const std::string_view> names) const {
    const auto index = index_in(names);
    return index ? std::optional(static_cast<Enum>(*index)) : std::nullopt;
  }
  template <typename Enum>
  std::optional<Enum> choice(std::initializer_list<std::string_view> names) const {
    return choice<Enum>(std::span(names));
  }

 private:
  Value(const Node* node, Position position, std::string path, Diagnostics& diagnostics)
      : node_(node), position_(position), path_(std::move(path)), diagnostics_(&diagnostics) {}

  std::string path_to(std::string_view name) const;
  std::optional<std::size_t> index_in(std::span<const std::string_view> names) const;

  const Node* node_;
  Position position_;
  std::string path_;
  Diagnostics* diagnostics_;
};

}  // namespace rlbpf
