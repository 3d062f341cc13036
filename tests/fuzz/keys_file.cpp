#include "base/encoding.hpp"
#include "fuzz/target.hpp"
#include "policy/key_directory.hpp"

void rlbpf::fuzz(std::string_view input) {
  const std::string text = decode_text(input).value_or("");
  Diagnostics diagnostics;
  const auto directory =
      KeyDirectory::read("keys", text, {.key = {{KeyPart::Kind::header, "X-Key"}}}, {}, diagnostics);
  for (const std::vector<Window>& plan : directory->plans()) {
    for (const Window& window : plan) require(window.capacity > 0 && window.rate.count > 0);
  }
}
