#include "app/reload.hpp"

#include <mutex>

#include "app/gateway.hpp"

namespace rlbpf {

Result<> reload(Gateway& gateway, Reload what) {
  // Of two reloads at once, the one that read the older files could otherwise finish last.
  static std::mutex one_at_a_time;
  const std::lock_guard lock(one_at_a_time);
  if (what == Reload::everything && gateway.services.access_log) gateway.services.access_log->reopen();
  if (!gateway.serving) return fail("nothing was reloaded, as the daemon is starting or stopping");

  std::string failures;
  const auto note_failure = [&](const std::string& failure) {
    log::error("{}", failure);
    failures += (failures.empty() ? "" : "\n") + failure;
  };
  for (TlsServer* tls : {gateway.services.tls.get(), gateway.services.rls.tls.get()}) {
    if (tls == nullptr) continue;
    const auto reloaded = tls->reload();
    reloaded ? log::info("the certificates are reloaded")
             : note_failure(reloaded.error() + "; the old certificates stay");
  }
  if (const auto applied = what == Reload::everything ? gateway.policies.reload() : Result<>(); !applied) {
    note_failure(fmt::format("revision {} stays in force, as {} was not applied: {}",
                             gateway.policies.current().revision(), gateway.options.policy, applied.error()));
  }
  if (!failures.empty()) return Failure(failures);
  return {};
}

}  // namespace rlbpf
