#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/address.hpp"

namespace rlbpf::nginx {

// A test of the path, of a header or of a parameter.
struct TextTest {
  enum class Subject { path, header, query };
  Subject subject = Subject::path;
  std::string name;
  std::string regex;                // not for a parameter
  std::vector<std::string> values;  // all that pass, where they can be listed
  std::string start;                // of all that pass

  static TextTest has_header(const std::string& name) { return {Subject::header, name, "."}; }
  bool operator==(const TextTest&) const = default;
};

// What a limit's `when` or `unless` can ask of a request. All of it must hold.
struct Condition {
  std::vector<std::string> hosts;
  std::vector<std::string> methods;
  std::string scheme;
  std::vector<TextTest> tests;
  std::shared_ptr<const std::vector<Prefix>> sources;  // sorted, and none within another

  bool asks_only_address() const {
    return hosts.empty() && methods.empty() && scheme.empty() && tests.empty();
  }
  bool always_holds() const { return asks_only_address() && !sources; }
  // A match has room for one expression on the path.
  bool fits_a_match() const;
  std::string to_yaml() const;
  bool operator==(const Condition&) const = default;
};

// Nothing if it is certain that no request meets the two.
std::optional<Condition> both(const Condition& left, const Condition& right);

std::string addresses_to_yaml(const std::vector<Prefix>& prefixes);

}  // namespace rlbpf::nginx
