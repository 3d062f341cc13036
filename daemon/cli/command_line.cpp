#include "cli/command_line.hpp"

#include <CLI/CLI.hpp>

#include "app/daemon.hpp"
#include "app/service_manager.hpp"
#include "base/files.hpp"
#include "base/text.hpp"
#include "base/units.hpp"
#include "base/version.hpp"
#include "cli/commands.hpp"
#include "cli/config_file.hpp"
#include "cli/help_layout.hpp"
#include "cli/places.hpp"

namespace rlbpf {
namespace {

constexpr int kFailure = 1;
constexpr int kWrongUsage = 2;
constexpr std::size_t kMostConfigBytes = 1 << 20;

int complain(int status, std::string_view message) {
  if (!message.empty()) fmt::print(stderr, "{}{}\n", message.contains(": error: ") ? "" : "rlbpf: ", message);
  return status;
}

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("--version", fmt::format("rlbpf {}", version()));
    app_.footer(
        "Example:\n  rlbpf run --listen :8080 --upstream http://127.0.0.1:3000\n  rlbpf policy apply "
        "policy.yaml");
    app_.formatter(std::make_shared<HelpLayout>());
    app_.get_formatter()->column_width(34);
    add_run();
    add_policy_commands();
    add_ban_commands();
    add_daemon_command(app_, "status", show_status, "Attachments, policy revision, Redis state and totals",
                       "status --json");
    add_daemon_command(add_group(app_, "fleet", "The gateways that share a Redis", "fleet status"), "status",
                       show_fleet, "Each gateway's name, version, policy and last contact",
                       "fleet status --json");
    add_reload();
    add_watch_commands();
    add_capture();
    add_pin_folder(
        add_daemon_command(app_, "doctor", run_doctor, "What this host supports, and what to fix", "doctor"));
    add_pin_folder(add_command(app_, "detach", detach_programs,
                               "Remove the kernel programs and their state; needs no daemon", "detach"));
  }

  int run(int argc, const char* const* argv) {
    try {
      app_.parse(argc, argv);
    } catch (const CLI::Success& help) {
      return app_.exit(help);
    } catch (const CLI::ExtrasError& error) {
      return wrong_usage(describe_extras().value_or(error.what()));
    } catch (const CLI::ParseError& error) {
      return wrong_usage(error.what());
    }
    if (chosen().get_name() == "run") return run_gateway();
    const auto command = commands_.find(&chosen());
    if (command == commands_.end())
      return wrong_usage("a command is missing; " + suggest("", names_within(chosen())));
    const Result<> done = command->second(arguments_);
    if (done && std::fflush(stdout) != 0)
      return complain(kFailure, "cannot write the output: " + describe_errno());
    return done ? 0 : complain(kFailure, done.error());
  }

 private:
  static std::vector<std::string_view> names_within(const CLI::App& group) {
    std::vector<std::string_view> names;
    for (const CLI::App* command : group.get_subcommands({})) names.emplace_back(command->get_name());
    return names;
  }

  const CLI::App& chosen() const {
    const CLI::App* command = &app_;
    while (!command->get_subcommands().empty()) command = command->get_subcommands().front();
    return *command;
  }

  int wrong_usage(std::string_view message) const {
    std::string words;
    for (const CLI::App* command = &chosen(); command != nullptr; command = command->get_parent())
      words.insert(0, command->get_name() + " ");
    return complain(kWrongUsage, fmt::format("{}\nSee '{}--help'.", message, words));
  }

  // Only the first is named: what follows a misspelt option may be a password.
  std::optional<std::string> describe_extras() const {
    const std::vector<std::string> extras = app_.remaining(true);
    if (extras.empty()) return std::nullopt;
    const std::string word = extras.front().substr(0, extras.front().find('='));
    std::vector<std::string_view> names = names_within(chosen());
    if (!word.starts_with('-')) {
      if (names.empty()) return "there are too many arguments";
      return fmt::format("'{}' is not a command; {}", printable(word), suggest(word, names));
    }
    names.clear();
    for (const CLI::Option* option : chosen().get_options())
      names.insert(names.end(), option->get_lnames().begin(), option->get_lnames().end());
    const auto nearest = nearest_name(
        std::string_view(word).substr(std::min(word.size(), word.find_first_not_of('-'))), names);
    return fmt::format("{} is not an option{}", printable(word),
                       nearest ? fmt::format("; did you mean --{}?", *nearest) : "");
  }

  static CLI::App& add_group(CLI::App& parent, const std::string& name, const std::string& purpose,
                             std::string_view example) {
    return *parent.add_subcommand(name, purpose)->footer(fmt::format("Example:\n  rlbpf {}", example));
  }

  CLI::App& add_command(CLI::App& parent, const std::string& name, Command& action,
                        const std::string& purpose, std::string_view example) {
    CLI::App& command = add_group(parent, name, purpose, example);
    command.add_flag("--json", arguments_.json, "Report as JSON");
    commands_[&command] = &action;
    return command;
  }

  CLI::App& add_daemon_command(CLI::App& parent, const std::string& name, Command& action,
                               const std::string& purpose, std::string_view example) {
    CLI::App& command = add_command(parent, name, action, purpose, example);
    command.add_option("--control", arguments_.control_socket, "The daemon's socket")
        ->type_name("SOCKET")
        ->envname("RLBPF_CONTROL")
        ->capture_default_str();
    return command;
  }

  static CLI::Option& add_duration(CLI::App& command, const std::string& name, Nanos& field,
                                   const std::string& help) {
    const auto set = [&field, name](const std::string& text) {
      const auto duration = parse_duration(text);
      if (!duration || *duration == 0)
        throw CLI::ValidationError(name, duration ? "must be more than 0" : duration.error());
      field = *duration;
    };
    return *command.add_option_function<std::string>(name, set, help)->type_name("D");
  }

  void add_pin_folder(CLI::App& command) {
    command.add_option("--pin-dir", arguments_.pin_folder, "The daemon's --pin-dir")
        ->type_name("DIR")
        ->envname("RLBPF_PIN_DIR")
        ->capture_default_str();
  }

  CLI::App& add_fleet_flag(CLI::App& command) {
    command.add_flag("--fleet", arguments_.fleet, "On every gateway with the same Redis and fleet key");
    return command;
  }

  void add_policy_path(CLI::App& command) {
    command.add_option("-f,--file,PATH", arguments_.policy_path, "A file, a folder, or - for standard input")
        ->type_name("")
        ->required();
  }

  void add_policy_commands() {
    CLI::App& policy =
        add_group(app_, "policy", "Check, apply and undo policies", "policy apply policy.yaml");
    CLI::App& apply = add_daemon_command(policy, "apply", apply_policy,
                                         "Check a policy, show what changes, and put it in force",
                                         "policy apply -f policy.yaml --try 60s");
    add_policy_path(apply);
    add_fleet_flag(apply);
    apply.add_flag("--dry-run", arguments_.dry_run, "Only show what would change");
    apply.add_flag("--force", arguments_.force, "Even if it denies the address that you are connected from");
    add_duration(apply, "--try", arguments_.duration,
                 "Revert after this time unless 'policy confirm' follows");
    add_policy_path(add_command(policy, "check", check_policy, "Check a policy; needs no daemon and no root",
                                "policy check policy.yaml"));
    add_daemon_command(policy, "show", show_policy, "The policy in force, with secrets hidden", "policy show")
        .add_option("REVISION", arguments_.revision, "Show this one instead")
        ->type_name("");
    add_daemon_command(policy, "history", show_history, "The last 20 revisions", "policy history");
    add_fleet_flag(add_daemon_command(policy, "rollback", roll_back_policy, "Apply an earlier revision again",
                                      "policy rollback 7"))
        .add_option("REVISION", arguments_.revision,
                    "The default is the last confirmed revision that differs")
        ->type_name("");
    add_fleet_flag(add_daemon_command(policy, "confirm", confirm_policy,
                                      "Keep a policy that was applied with --try", "policy confirm"));

    CLI::App& explain = add_daemon_command(
        policy, "explain", explain_request, "Which route, limits and keys a request would get",
        "policy explain POST https://example.com/login --from 203.0.113.7");
    add_operand(explain, "METHOD", arguments_.method, "Such as GET");
    add_operand(explain, "URL", arguments_.url, "A URL, or a path alone");
    explain.add_option("-f,--file", arguments_.policy_path, "Use this policy instead of the daemon's")
        ->type_name("PATH");
    explain.add_option("-H,--header", arguments_.headers, "'Name: value'; repeats")->allow_extra_args(false);
    explain.add_option("-d,--data", arguments_.body, "The body, or @FILE; a form unless -H gives its type");
    explain.add_option("--from", arguments_.address, "The TCP peer [192.0.2.1]")->type_name("IP");

    CLI::App& simulate = add_command(policy, "simulate", simulate_policy, "Replay access logs offline",
                                     "policy simulate -f policy.yaml /var/log/nginx/access.log*");
    simulate.add_option("-f,--file", arguments_.policy_path, "The policy")->type_name("PATH")->required();
    simulate.add_option("LOG", arguments_.logs, "Access logs, plain or compressed [standard input]")
        ->type_name("");
    simulate.add_option("--format", arguments_.log_format, "A format's name, or an nginx log_format [auto]")
        ->type_name("FORMAT");
    simulate.add_option("--host", arguments_.host, "The host of the log lines that name none")
        ->type_name("NAME");

    CLI::App& importer = add_group(policy, "import", "Print a policy made from nginx's configuration",
                                   "policy import --from nginx /etc/nginx/nginx.conf > policy.yaml");
    commands_[&importer] = &import_policy;
    importer.add_option("--from", "The program whose configuration it is; only nginx can be imported")
        ->type_name("PROGRAM")
        ->check(CLI::IsMember({"nginx"}).description(""))
        ->required();
    importer
        .add_option("FILE", arguments_.policy_path,
                    "A configuration or the output of 'nginx -T'; - is standard input")
        ->type_name("")
        ->required();
  }

  void add_reload() {
    CLI::App& reload = add_daemon_command(app_, "reload", reload_daemon,
                                          "Read the policy file and the certificates again", "reload");
    reload.add_flag("--certificates", arguments_.certificates_only, "Leave the policy as it is");
    const auto find_socket = [this, &reload](const std::string& file) {
      const auto text = read_text_file(file, kMostConfigBytes);
      const auto settings = text ? parse_config(file, *text) : Failure(text.error());
      if (!settings) throw CLI::ValidationError(settings.error());
      if (reload.count("--control") == 0 && settings->contains("control"))
        arguments_.control_socket = settings->at("control").back().value;
    };
    reload
        .add_option_function<std::string>("--config", find_socket,
                                          "Take --control from the daemon's config file")
        ->type_name("FILE");
  }

  void add_watch_commands() {
    CLI::App& top = add_daemon_command(
        app_, "top", show_top, "Rates and the heaviest clients; live on a terminal", "top --interval 2s");
    add_duration(top, "--interval", arguments_.duration, "The time that each view covers, up to 10s [1s]");
    top.add_flag("--once", arguments_.once, "Print one view and exit");
    CLI::App& key = add_group(app_, "key", "Show or reset one key's budget", "key show api 203.0.113.7");
    for (CLI::App* command :
         {&add_daemon_command(key, "show", show_key, "Show what remains of a key's budget",
                              "key show api 203.0.113.7"),
          &add_daemon_command(key, "reset", reset_key,
                              "Restore a key's budget, on every gateway that shares it",
                              "key reset login 203.0.113.7")}) {
      add_operand(*command, "LIMIT", arguments_.limit, "The limit's name in the policy");
      add_operand(*command, "KEY", arguments_.key,
                  "An address, a host, a value or an id; parts are joined by commas");
    }
  }

  void add_capture() {
    CLI::App& capture = add_daemon_command(app_, "capture", capture_packets,
                                           "Dropped packets, and the rule that dropped each",
                                           "capture --source 203.0.113.0/24 --count 100 -w dropped.pcapng");
    capture.add_option("--rule", arguments_.rule, "Only this packet rule, 'deny' or 'ban'")
        ->type_name("NAME");
    capture.add_option("--source", arguments_.address, "Only from this address or network")
        ->type_name("CIDR");
    const auto set_count = [this](const std::string& text) {
      arguments_.count = parse_number<std::uint64_t>(text).value_or(0);
      if (arguments_.count == 0) throw CLI::ValidationError("--count", "must be a whole number above 0");
    };
    capture.add_option_function<std::string>("--count", set_count, "End after so many packets")
        ->type_name("N");
    capture.add_option("-w,--write", arguments_.capture_file, "Write pcapng; - is standard output")
        ->type_name("FILE")
        ->excludes("--json");
  }

  static void add_operand(CLI::App& command, const std::string& name, std::string& field,
                          const std::string& help) {
    command.add_option(name, field, help)->type_name("")->required();
  }

  void add_ban_commands() {
    CLI::App& ban = add_group(app_, "ban", "Add, remove and list bans", "ban add 203.0.113.7 --for 1h");
    CLI::App& add =
        add_daemon_command(ban, "add", add_ban, "Drop all traffic from an address, on every gateway",
                           "ban add 203.0.113.0/24 --for 1d");
    add_operand(add, "ADDRESS", arguments_.address, "An address or a CIDR");
    add_duration(add, "--for", arguments_.duration, "How long [1h]");
    add.add_option("--reason", arguments_.reason, "A note that 'ban list' shows");
    add.add_flag("--force", arguments_.force, "Even if you are connected from that address");
    add_operand(add_daemon_command(ban, "remove", remove_ban, "Lift a ban, on every gateway",
                                   "ban remove 203.0.113.7"),
                "ADDRESS", arguments_.address, "An address or a CIDR");
    add_daemon_command(ban, "list", list_bans, "The bans in force", "ban list --json");
  }

  void add_run() {
    CLI::App& run =
        add_group(app_, "run", "The daemon, in the foreground",
                  "run --interface eth0 --listen :80 --upstream http://127.0.0.1:3000 --policy policy.yaml");
    run.footer(
        "Each option is also a variable (RLBPF_STATE_DIR) and a line of the config file (state-dir = DIR).\n"
        "A flag beats a variable, which beats the file. Options marked ... repeat.\n"
        "D is a duration, such as 500ms or 10s. Defaults are in brackets.\n\n" +
        run.get_footer());
    run.add_option("--config", config_file_, "A file of 'option = value' lines")
        ->type_name("FILE")
        ->envname("RLBPF_CONFIG");
    for (const RunOption& option : run_option_table()) {
      const std::string flag = "--" + option.name;
      const std::string help = option.default_value.empty()
                                   ? option.help
                                   : fmt::format("{} [{}]", option.help, option.default_value);
      const auto take = [this, &option, flag](const std::vector<std::string>& values) {
        for (const std::string& value : values) flags_[option.name].push_back({value, flag});
        return true;
      };
      if (option.arity == RunOption::Arity::flag) {
        run.add_flag_callback(flag, [take] { take({"true"}); }, help);
      } else {
        const bool repeats = option.repeats();
        run.add_option(flag, CLI::callback_t(take), help)
            ->type_name(option.value_name + (repeats ? " ..." : ""))
            ->multi_option_policy(repeats ? CLI::MultiOptionPolicy::TakeAll
                                          : CLI::MultiOptionPolicy::TakeLast);
      }
    }
  }

  int run_gateway() const {
    std::vector<Settings> layers{flags_, settings_of_environment()};
    if (!config_file_.empty()) {
      const auto text = read_text_file(config_file_, kMostConfigBytes);
      if (!text) return complain(kFailure, text.error());
      auto settings = parse_config(config_file_, *text);
      if (!settings) return wrong_usage(settings.error());
      layers.push_back(std::move(*settings));
    }
    const auto options = make_run_options(layers);
    if (!options) return wrong_usage(options.error());
    if (options->takeover) {
      if (const auto adopted = become_child_of_service_manager(options->control_socket); !adopted)
        return complain(kFailure, adopted.error());
    }
    log::configure(options->log_level, options->log_format);
    const Result<> ran = run_daemon(*options);
    const bool as_json = options->log_format == log::Format::json;
    if (!ran && as_json) log::error("{}", ran.error());
    log::finish();
    return ran ? 0 : complain(kFailure, as_json ? "" : ran.error());
  }

  CLI::App app_{"Rate limits for gateway hosts, in the kernel and in an HTTP proxy", "rlbpf"};
  Arguments arguments_{.control_socket = find_control_socket(), .pin_folder = kDefaultPinFolder};
  std::map<const CLI::App*, Command*> commands_;
  std::string config_file_;
  Settings flags_;
};

}  // namespace

int run_command_line(int argc, const char* const* argv) { return CommandLine().run(argc, argv); }

}  // namespace rlbpf
