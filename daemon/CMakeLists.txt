# Each library depends only on those above it.
rlbpf_library(base fmt::fmt OpenSSL::Crypto Threads::Threads)
target_link_libraries(rlbpf_base PRIVATE spdlog::spdlog)

rlbpf_library(policy rlbpf_base absl::flat_hash_map nlohmann_json::nlohmann_json PkgConfig::re2 yaml-cpp)

rlbpf_library(limiter rlbpf_policy absl::inlined_vector PkgConfig::libxxhash)

rlbpf_library(kernel rlbpf_policy PkgConfig::libbpf PkgConfig::libmnl)
rlbpf_bpf_skeleton(rlbpf_kernel limiter ${PROJECT_SOURCE_DIR}/bpf/limiter.bpf.c)

rlbpf_library(net rlbpf_base Boost::headers OpenSSL::SSL)

rlbpf_library(fleet rlbpf_limiter rlbpf_net PkgConfig::hiredis)
rlbpf_embed_text(borrow.lua ${CMAKE_CURRENT_SOURCE_DIR}/fleet/borrow.lua)

rlbpf_library(proxy rlbpf_limiter rlbpf_net)
