#include "fuzz/target.hpp"
#include "limiter/router.hpp"
#include "policy/normalise.hpp"

void rlbpf::fuzz(std::string_view input) {
  std::string path;
  normalise_path("/" + std::string(input), path);
  require(path.starts_with('/') && !path.contains("//") && !(path + "/").contains("/../") &&
          !(path + "/").contains("/./"));
  require(path_matches(path, path));

  std::string host;
  if (normalise_host(input, host)) require(host.find_first_of(" /\r\n{}ABZ") == std::string::npos);
}
