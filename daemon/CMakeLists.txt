# Each library depends only on those above it.
rlbpf_library(base fmt::fmt OpenSSL::Crypto Threads::Threads)
target_link_libraries(rlbpf_base PRIVATE absl::time Boost::headers spdlog::spdlog)

rlbpf_library(policy rlbpf_base absl::flat_hash_map absl::strings nlohmann_json::nlohmann_json re2::re2 yaml-cpp)
target_link_libraries(rlbpf_policy PRIVATE PkgConfig::libmaxminddb PkgConfig::libutf8proc)

rlbpf_library(limiter rlbpf_policy absl::inlined_vector PkgConfig::libxxhash ZLIB::ZLIB)

rlbpf_library(kernel rlbpf_policy PkgConfig::libbpf PkgConfig::libmnl)
rlbpf_bpf_skeleton(rlbpf_kernel limiter ${PROJECT_SOURCE_DIR}/bpf/limiter.bpf.c)
rlbpf_bpf_skeleton(rlbpf_kernel cookie_stage ${PROJECT_SOURCE_DIR}/bpf/cookie_stage/stage.bpf.c)

rlbpf_library(net rlbpf_base Boost::headers OpenSSL::SSL)

rlbpf_library(fleet rlbpf_kernel rlbpf_limiter rlbpf_net PkgConfig::hiredis)
rlbpf_embed_text(borrow.lua ${CMAKE_CURRENT_SOURCE_DIR}/fleet/borrow.lua)

rlbpf_library(proxy rlbpf_limiter rlbpf_net PkgConfig::libnghttp2 protobuf::libprotobuf)

rlbpf_library(metrics rlbpf_fleet rlbpf_kernel rlbpf_proxy PkgConfig::prometheus-cpp-core)

rlbpf_library(control rlbpf_api rlbpf_limiter rlbpf_net)
if(gRPC_VERSION VERSION_GREATER_EQUAL 1.65)
  target_link_libraries(rlbpf_control PRIVATE absl::log_globals absl::log_initialize absl::log_sink_registry)
endif()

rlbpf_library(replay rlbpf_control)
target_link_libraries(rlbpf_replay PRIVATE BZip2::BZip2 PkgConfig::liblzma PkgConfig::libzstd ZLIB::ZLIB)

rlbpf_library(nginx rlbpf_policy absl::int128)

rlbpf_library(app rlbpf_control rlbpf_metrics)
rlbpf_embed_text(default.yaml ${PROJECT_SOURCE_DIR}/config/default.yaml)

rlbpf_library(cli rlbpf_app rlbpf_nginx rlbpf_replay CLI11::CLI11)

# Nothing here runs per request, and optimising it would double the time of a build.
foreach(library metrics control nginx app)
  target_compile_options(rlbpf_${library} PRIVATE -O1)
endforeach()
set_source_files_properties(cli/command_line.cpp cli/run_options.cpp control/transport.cpp PROPERTIES COMPILE_OPTIONS -O0)
set_source_files_properties(proxy/http1_parser.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
set_source_files_properties(base/version.cpp PROPERTIES COMPILE_DEFINITIONS RLBPF_VERSION="${PROJECT_VERSION}")

add_executable(rlbpf main.cpp)
target_link_libraries(rlbpf PRIVATE rlbpf_cli)
set_target_properties(rlbpf PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
