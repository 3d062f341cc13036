#include "policy/node.hpp"

#include <fmt/format.h>
#include <re2/re2.h>
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/yaml.h>

#include <sstream>
#include <unordered_map>

#include "base/text.hpp"
#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

// Builds nodes from yaml-cpp's events, as its own tree has no bounds and hides duplicate keys.
// An exception is the only way to stop that parser, so the builder throws yaml-cpp's own.
class TreeBuilder final : public YAML::EventHandler {
 public:
  TreeBuilder(std::string_view file, const YamlOptions& options, Diagnostics& diagnostics)
      : file_(file), options_(options), diagnostics_(diagnostics) {}

  std::vector<NodePtr> documents;

  void OnDocumentStart(const YAML::Mark& mark) override {
    // On a stray comma the parser reports empty documents for ever.
    if (mark.pos == last_document_start_) throw YAML::ParserException(mark, "unexpected character");
    last_document_start_ = mark.pos;
    anchors_.clear();
  }
  void OnDocumentEnd() override {}
  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    open(Node::Kind::null, mark, anchor);
    close();
  }
  void OnScalar(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                const std::string& value) override {
    Node& node = open(Node::Kind::scalar, mark, anchor, tag);
    node.text = options_.expand ? options_.expand(value, node.position) : value;
    node.is_quoted = tag == "!" || tag.ends_with(":str");
    grow({0, node.text.size()}, mark);
    close();
  }
  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    const auto found = anchors_.find(anchor);
    if (found == anchors_.end())
      throw YAML::ParserException(mark, "an alias cannot be used inside its own anchor");
    if (open_.size() + found->second.height > bounds::kNesting) throw too_deep(mark);
    grow(found->second.size, mark);
    add(found->second);
  }
  void OnSequenceStart(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value) override {
    open(Node::Kind::list, mark, anchor, tag);
  }
  void OnMapStart(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value) override {
    open(Node::Kind::map, mark, anchor, tag);
  }
  void OnSequenceEnd() override { close(); }
  void OnMapEnd() override {
    settle_map(*open_.back().node);
    close();
  }

 private:
  struct Size {
    std::size_t values = 0;
    std::size_t bytes = 0;
  };
  struct Subtree {
    std::shared_ptr<Node> node;
    Size size;  // while open: the document's size before this node
    std::size_t height = 1;
    YAML::anchor_t anchor = YAML::NullAnchor;
  };

  static YAML::ParserException too_deep(const YAML::Mark& mark) {
    return {mark, fmt::format("nested deeper than the limit of {} levels", bounds::kNesting)};
  }

  Node& open(Node::Kind kind, const YAML::Mark& mark, YAML::anchor_t anchor, const std::string& tag = {}) {
    if (open_.size() >= bounds::kNesting) throw too_deep(mark);
    if (tag.size() > 1 && tag.front() == '!') {
      throw YAML::ParserException(
          mark,
          fmt::format("the tag '{}' is not supported; quote a value that starts with '!'", printable(tag)));
    }
    open_.push_back(
        {std::make_shared<Node>(Node{kind, {file_, mark.line + 1, mark.column + 1}}), size_, 1, anchor});
    grow({1, 0}, mark);
    return *open_.back().node;
  }

  void close() {
    Subtree closed = std::move(open_.back());
    open_.pop_back();
    closed.size = {size_.values - closed.size.values, size_.bytes - closed.size.bytes};
    if (closed.anchor != YAML::NullAnchor) anchors_[closed.anchor] = closed;
    add(closed);
  }

  void grow(Size more, const YAML::Mark& mark) {
    size_ = {size_.values + more.values, size_.bytes + more.bytes};
    if (size_.values > options_.most_values || size_.bytes > bounds::kExpandedBytes) {
      throw YAML::ParserException(
          mark, fmt::format("with aliases expanded, larger than the limit of {} values or {} MiB",
                            options_.most_values, bounds::kExpandedBytes >> 20));
    }
  }

  void add(const Subtree& child) {
    if (open_.empty()) {
      if (child.node->kind != Node::Kind::null) documents.push_back(child.node);
      return;
    }
    open_.back().height = std::max(open_.back().height, child.height + 1);
    Node& parent = *open_.back().node;
    if (options_.take_item && open_.size() == 1 && parent.kind == Node::Kind::list) {
      options_.take_item(*child.node);
    } else if (parent.kind == Node::Kind::map && parent.keys.size() == parent.items.size()) {
      parent.keys.push_back(child.node);
    } else {
      parent.items.push_back(child.node);
    }
  }

  // Reports duplicate keys and resolves "<<" merges.
  void settle_map(Node& map) {
    const std::vector<NodePtr> keys = std::exchange(map.keys, {});
    const std::vector<NodePtr> items = std::exchange(map.items, {});
    std::unordered_map<std::string_view, int> lines;
    std::vector<NodePtr> merged;
    for (std::size_t i = 0; i < keys.size(); ++i) {
      const Node& key = *keys[i];
      if (key.kind != Node::Kind::scalar) {
        diagnostics_.error(key.position, {},
                           "a field's name must be plain text; quote a value that holds { or [");
      } else if (const auto [first, is_new] = lines.try_emplace(key.text, key.position.line); !is_new) {
        diagnostics_.error(key.position, key.text,
                           fmt::format("duplicate key; the first is on line {}", first->second));
      } else if (key.text == "<<") {
        merged = items[i]->kind == Node::Kind::list ? items[i]->items : std::vector{items[i]};
      } else {
        map.keys.push_back(keys[i]);
        map.items.push_back(items[i]);
      }
    }
    for (const NodePtr& other : merged) {
      if (other->kind != Node::Kind::map)
        diagnostics_.error(other->position, "<<", "only maps can be merged");
      for (std::size_t i = 0; i < other->keys.size(); ++i) {
        if (!lines.try_emplace(other->keys[i]->text, 0).second) continue;
        map.keys.push_back(other->keys[i]);
        map.items.push_back(other->items[i]);
      }
    }
  }

  std::string_view file_;
  const YamlOptions& options_;
  Diagnostics& diagnostics_;
  std::vector<Subtree> open_;
  std::unordered_map<YAML::anchor_t, Subtree> anchors_;
  Size size_;
  int last_document_start_ = -1;
};

// The parser's own words rarely name the usual causes.
std::string likely_cause(std::string_view text, int line_index) {
  std::string_view line;
  bool had_no_break_space = false;
  for (int i = 0; i <= line_index && !text.empty(); ++i) {
    had_no_break_space = line.contains("\xc2\xa0");
    line = take_until(text, '\n');
  }
  if (line.starts_with("```")) return "; remove the Markdown fence";
  if (had_no_break_space) return "; the line above holds a no-break space";
  if (line.substr(0, line.find_first_not_of(" \t")).contains('\t')) return "; indent with spaces, not tabs";
  if (line.contains("\xc2\xa0")) return "; the line holds a no-break space";
  if (line.contains("\\ud8") || line.contains("\\uD8"))
    return "; write the character itself, not a pair of \\u escapes";
  static const RE2 kSpacedKey(R"(key:\s*\[?(\w+):\s+([\w.-]+))");
  if (std::string kind, name; RE2::PartialMatch(std::string(line), kSpacedKey, &kind, &name))
    return fmt::format("; write the key with no space after the colon, as {}:{}", kind, name);
  if (line.contains('*')) return "; quote a value that starts with *";
  if (line.find(": ") != line.rfind(": ") && !line.contains('{')) return "; quote a value that holds ': '";
  return {};
}

}  // namespace

const Node* Node::find(std::string_view name) const {
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (keys[i]->text == name) return items[i].get();
  }
  return nullptr;
}

std::vector<NodePtr> parse_yaml(std::string_view file, const std::string& text, const YamlOptions& options,
                                Diagnostics& diagnostics) {
  std::istringstream stream(text);
  TreeBuilder builder(file, options, diagnostics);
  try {
    YAML::Parser parser(stream);
    while (parser.HandleNextDocument(builder)) {
    }
  } catch (const YAML::Exception& error) {
    diagnostics.error({file, error.mark.line + 1, error.mark.column + 1}, {},
                      printable(error.msg) + likely_cause(text, error.mark.line));
    return {};
  }
  return std::move(builder.documents);
}

}  // namespace rlbpf
