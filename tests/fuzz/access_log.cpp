#include "fuzz/target.hpp"
#include "replay/log_line.hpp"

// The first line is also tried as the value of --format.
void rlbpf::fuzz(std::string_view input) {
  const LogOptions options(LogFormat::parse(input.substr(0, input.find('\n'))).value_or(LogFormat()),
                           {.trusted_proxies = {Prefix::single(Address::from_v4(1))}}, true);
  LogLineParser parser(options);
  std::uint64_t requests = 0;
  while (!input.empty()) {
    LoggedRequest request;
    if (parser.parse(take_until(input, '\n'), request) != nullptr) continue;
    ++requests;
    require(request.time > 0);
    require(!request.texts[LoggedRequest::kMethod].empty() && !request.texts[LoggedRequest::kTarget].empty());
    // Copying each text lets the sanitizer see one that has outlived its bytes.
    for (const std::string_view text : request.texts) require(std::string(text) == text);
    require(LoggedEnding::parse(request.texts[LoggedRequest::kEnding]).status.value_or(200) < 600);
  }
  require(parser.usage().formats.empty() == (requests == 0));
}
