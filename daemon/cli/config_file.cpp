#include "cli/config_file.hpp"

#include <algorithm>

#include "base/encoding.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

// A line may be copied from a command line or an environment file.
std::string option_name(std::string_view written) {
  std::string name = lowered(written);
  std::ranges::replace(name, '_', '-');
  for (const std::string_view prefix : {"--", "rlbpf-"}) {
    if (name.starts_with(prefix)) name.erase(0, prefix.size());
  }
  return name;
}

Result<std::string> read_value(std::string_view text) {
  if (text.starts_with('"') || text.starts_with('\'')) {
    const std::size_t end = text.find(text.front(), 1);
    if (end == std::string_view::npos) return fail("the quote is not closed");
    const std::string_view rest = trim_unicode(text.substr(end + 1));
    if (!rest.empty() && !rest.starts_with('#')) return fail("text follows the closing quote");
    return std::string(text.substr(1, end - 1));
  }
  if (text.starts_with('#')) return "";
  return std::string(trim_unicode(text.substr(0, std::min(text.find(" #"), text.find("\t#")))));
}

}  // namespace

Result<Settings> parse_config(const std::string& file, std::string_view text) {
  const std::vector<RunOption>& table = run_option_table();
  Settings settings;
  for (int number = 1; !text.empty(); ++number) {
    const std::string_view line = trim_unicode(take_until(text, '\n'));
    if (line.empty() || line.starts_with('#') || line.starts_with(';')) continue;
    const std::size_t name_end = std::min(line.size(), line.find_first_of("=: \t"));
    const std::string name = option_name(trim_unicode(line.substr(0, name_end)));
    std::string_view rest = trim_unicode(line.substr(name_end));
    if (rest.starts_with('=') || line.substr(name_end).starts_with(':') || rest.starts_with(": "))
      rest = trim_unicode(rest.substr(1));

    const std::string origin = fmt::format("{}:{}: {}", file, number, printable(name, 40));
    auto value = read_value(rest);
    if (!value) return fail("{}: {}", origin, value.error());
    if (name == "version") {
      if (*value != "1") return fail("{}: this rlbpf reads version 1", origin);
      continue;
    }
    const auto option = std::ranges::find(table, name, &RunOption::name);
    if (option == table.end()) {
      std::vector<std::string_view> names;
      names.reserve(table.size());
      for (const RunOption& known : table) names.push_back(known.name);
      const auto nearest = nearest_name(name, names);
      return fail("{}: unknown option; {}", origin,
                  nearest ? fmt::format("did you mean '{}'?", *nearest) : "'rlbpf run --help' lists them");
    }
    if (value->empty() && option->arity != RunOption::Arity::flag)
      return fail("{}: a value is missing; write '{} = {}', or remove the line", origin, name,
                  option->value_name);
    if (!option->repeats() && settings.contains(name))
      return fail("{}: already set at {}; remove one", origin, settings[name].front().origin);
    settings[name].push_back({value->empty() ? "true" : std::move(*value), origin});
  }
  return settings;
}

}  // namespace rlbpf
