#pragma once

#include <fmt/format.h>

#include <CLI/CLI.hpp>
#include <string>

#include "base/text.hpp"

namespace rlbpf {

// The man page and the shell completion are made from --help, and CLI11 2.5 changed its layout.
// This keeps the earlier one.
#if CLI11_VERSION_MAJOR == 2 && CLI11_VERSION_MINOR < 5
using HelpLayout = CLI::Formatter;
#else
class HelpLayout final : public CLI::Formatter {
 public:
  std::string make_help(const CLI::App* app, std::string name, CLI::AppFormatMode) const override {
    std::string positionals;
    std::string options;
    for (const CLI::Option* option : app->get_options()) {
      if (option->get_group().empty()) continue;
      const bool is_positional = !option->nonpositional();
      (is_positional ? positionals : options) +=
          row(make_option_name(option, is_positional) + make_option_opts(option), option->get_description());
    }
    std::string subcommands;
    for (const CLI::App* command : app->get_subcommands({})) {
      if (!command->get_group().empty()) subcommands += row(command->get_name(), command->get_description());
    }
    std::string usage = make_usage(app, name);
    std::erase(usage, '\n');
    return fmt::format("{}\nUsage: {}\n{}{}{}\n{}\n", app->get_description(), trim(usage),
                       section("Positionals", positionals), section("Options", options),
                       section("Subcommands", subcommands), app->get_footer());
  }

 private:
  static std::string section(std::string_view title, const std::string& rows) {
    return rows.empty() ? "" : fmt::format("\n{}:\n{}", title, rows);
  }

  std::string row(const std::string& name, const std::string& description) const {
    const std::size_t width = get_column_width();
    const std::string start = "  " + name;
    if (start.size() < width) return fmt::format("{:{}}{}\n", start, width, description);
    return fmt::format("{}\n{:{}}{}\n", start, "", width, description);
  }
};
#endif

}  // namespace rlbpf
