#include "policy/address_list.hpp"

#include "base/encoding.hpp"
#include "fuzz/target.hpp"

void rlbpf::fuzz(std::string_view input) {
  const std::string text = decode_text(input).value_or("");
  for (const ListPurpose purpose : {ListPurpose::deny, ListPurpose::allow, ListPurpose::trusted_proxies}) {
    std::vector<Prefix> entries;
    Diagnostics diagnostics;
    read_address_list({"list", text, purpose, false}, entries, diagnostics);
    require(!entries.empty() || !diagnostics.all().empty());
    for (const Prefix& entry : entries)
      require(entry.length >= 0 && entry.length <= entry.first.width() && entry.contains(entry.first));

    // What `policy check` accepts, the daemon reads alike from its copy.
    std::vector<Prefix> copied;
    Diagnostics of_copy;
    read_address_list({"list", text, purpose, true}, copied, of_copy);
    require(diagnostics.failed() || (!of_copy.failed() && copied == entries));
  }
}
