#include <net/if.h>
#include <sys/resource.h>
#include <sys/utsname.h>

#include <algorithm>
#include <filesystem>

#include "base/files.hpp"
#include "base/text.hpp"
#include "base/version.hpp"
#include "cli/report.hpp"
#include "kernel/host.hpp"

namespace rlbpf {
namespace {

class Doctor {
 public:
  v1::Checkup examine(const Arguments& arguments) {
    checkup_.set_healthy(true);
    examine_kernel(arguments.pin_folder);
    examine_host();
    examine_daemon(arguments);
    return checkup_;
  }

 private:
  // A warning is of something that some uses do not need.
  void note(const char* subject, std::string_view state, const std::string& detail) {
    v1::Checkup::Finding& finding = *checkup_.add_findings();
    finding.set_subject(subject);
    finding.set_state(std::string(state));
    finding.set_detail(as_utf8(detail));
    if (state == "problem") checkup_.set_healthy(false);
  }

  void advise(const char* subject, bool is_fine, const std::string& found, std::string_view advice) {
    note(subject, is_fine ? "ok" : "warning", is_fine ? found : fmt::format("{}; {}", found, advice));
  }

  static std::optional<long> setting(const char* path) {
    return parse_number<long>(trim(read_file(path, 64).value_or("")));
  }

  // Loads the programs with an empty policy, and attaches nothing.
  static Result<> try_programs() {
    const auto ledger = Ledger::create(1);
    RLBPF_CHECK(ledger);
    const auto program =
        Program::load(compile_image({}, {}, ledger->header(), KernelTraits::of_host(), 0), *ledger);
    RLBPF_CHECK(program);
    for (const Hook hook : {Hook::xdp, Hook::tc}) RLBPF_CHECK(program->fd(hook, Framing::ethernet));
    return {};
  }

  void examine_kernel(const std::string& pin_folder) {
    utsname system{};
    uname(&system);
    std::pair<int, int> release;
    std::sscanf(system.release, "%d.%d", &release.first, &release.second);
    advise("kernel", release >= std::pair(6, 1), fmt::format("Linux {}", system.release),
           "--interface needs 6.1 or later");
    if (const auto privileged = check_capabilities(); !privileged)
      return note("privileges", "warning", privileged.error());
    note("privileges", "ok", "CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON");
    const Result<> loaded = try_programs();
    note("programs", loaded ? "ok" : "problem",
         loaded ? "the kernel accepts the XDP and TC programs" : loaded.error());
    const bool has_bpffs = is_on_bpffs(pin_folder);
    advise("pin folder", has_bpffs, fmt::format("{} is {}on bpffs", pin_folder, has_bpffs ? "" : "not "),
           "run 'mount -t bpf bpf /sys/fs/bpf', which a daemon run as root does itself");
    if (const auto jit = setting("/proc/sys/net/core/bpf_jit_enable"))
      advise("BPF JIT", *jit != 0, *jit != 0 ? "on" : "off", "run 'sysctl net.core.bpf_jit_enable=1'");
  }

  void examine_host() {
    std::vector<std::string> usable;
    const std::unique_ptr<struct if_nameindex, decltype(&if_freenameindex)> all(if_nameindex(),
                                                                                if_freenameindex);
    for (const struct if_nameindex* each = all.get(); each != nullptr && each->if_index != 0; ++each) {
      std::error_code none;
      const std::string driver =
          std::filesystem::read_symlink(fmt::format("/sys/class/net/{}/device/driver", each->if_name), none)
              .filename();
      if (find_interface(each->if_name))
        usable.push_back(each->if_name + (driver.empty() ? "" : " (" + driver + ")"));
    }
    note("interfaces", "ok", join(usable, ", "));
    rlimit files{};
    getrlimit(RLIMIT_NOFILE, &files);
    advise("open files", files.rlim_max >= 1 << 17, fmt::format("at most {}", files.rlim_max),
           "each proxied connection takes two, so raise 'ulimit -Hn' or LimitNOFILE");
    if (const auto backlog = setting("/proc/sys/net/core/somaxconn"))
      advise("listen queue", *backlog >= 1024, std::to_string(*backlog),
             "run 'sysctl net.core.somaxconn=4096'");
  }

  void examine_daemon(const Arguments& arguments) {
    const auto status = ask_daemon(arguments, v1::GetStatusRequest());
    if (!status) return note("daemon", "warning", status.error());
    advise("daemon", status->version() == version(),
           fmt::format("version {} runs, with policy revision {}", status->version(),
                       status->policy().revision()),
           "send it SIGUSR2 to run the one installed");
    for (const v1::Status::Attachment& each : status->attachments())
      note("attachment", each.attached() ? "ok" : "problem", each.interface() + ": " + each.detail());
    const v1::Status::Redis& redis = status->redis();
    if (redis.configured())
      note("Redis", redis.up() ? "ok" : "problem",
           redis.address() + (redis.up() ? "" : ": " + redis.detail() + "; check the server and --redis"));
    const bool serves = std::ranges::any_of(
        status->listeners(), [](const v1::Status::Listener& each) { return each.kind() != "metrics"; });
    if (!serves && status->attachments().empty())
      note("daemon", "warning", "it limits nothing; give it an interface or a listener");
    for (const std::string& notice : status->notices()) note("notice", "warning", notice);
  }

  v1::Checkup checkup_;
};

}  // namespace

Result<> run_doctor(const Arguments& arguments) {
  const Result<v1::Checkup> checkup = Doctor().examine(arguments);
  RLBPF_CHECK(report(arguments, checkup, [](const v1::Checkup& found) {
    std::vector<Row> rows;
    for (const v1::Checkup::Finding& each : found.findings())
      rows.push_back({each.state(), each.subject(), each.detail()});
    fmt::print("{}", format_table(rows));
  }));
  return checkup->healthy() ? Result<>() : Failure("");
}

}  // namespace rlbpf
