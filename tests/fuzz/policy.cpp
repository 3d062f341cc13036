#include "base/encoding.hpp"
#include "fuzz/target.hpp"
#include "limiter/answer.hpp"
#include "limiter/lint.hpp"
#include "policy/parse.hpp"

// Whatever is accepted must be able to decide requests.
void rlbpf::fuzz(std::string_view input) {
  const Bundle bundle = bundle_of_text("fuzz.yaml", decode_text(input).value_or(""));
  Diagnostics diagnostics;
  const auto policy = parse_policy(Inputs::sealed(bundle), diagnostics);
  require((policy == nullptr) == diagnostics.failed());
  if (!policy) return;
  lint_policy(*policy, diagnostics);

  KeyTable table(16);
  const Ruleset ruleset(policy, table, 0);
  Decision decision(table, nullptr);
  Answer answer;
  const Instant now{kDay, 20'000 * kDay};
  for (int i = 0; i < 3; ++i) {
    decision.begin(
        ruleset,
        {.method = "GET", .host = "gateway.example.com", .path = "/v1/", .peer = Address::from_v4(1)}, now);
    require(decision.advance(now));
    answer.write(decision, now);
  }
}
