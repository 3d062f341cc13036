#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "app/options.hpp"

namespace rlbpf {

// One option of `rlbpf run`, which is also a variable and a line of the config file.
struct RunOption {
  enum class Arity { one, many, paths, flag };

  std::string name;
  std::string value_name;
  std::string default_value;
  std::string help;
  std::function<Result<>(RunOptions&, const std::string&)> set;
  Arity arity = Arity::one;

  std::string variable() const;
  bool repeats() const { return arity == Arity::many || arity == Arity::paths; }
};

const std::vector<RunOption>& run_option_table();

struct Setting {
  std::string value;
  std::string origin;  // for an error
};
// By the option's name.
using Settings = std::map<std::string, std::vector<Setting>>;

Settings settings_of_environment();
// Of the layers, the first that sets an option counts.
Result<RunOptions> make_run_options(const std::vector<Settings>& layers);

}  // namespace rlbpf
