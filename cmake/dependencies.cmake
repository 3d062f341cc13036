# The minimum versions are those of Debian 12, the oldest that are tested.
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)

# Takes a package of any later version, which find_package() does not if the major version differs.
macro(rlbpf_find_package name minimum)
  find_package(${name} QUIET ${ARGN})
  rlbpf_require(${name} ${minimum} "${${name}_VERSION}")
endmacro()

# Gives the target PkgConfig::<name>.
macro(rlbpf_find_module name minimum)
  pkg_check_modules(${name} QUIET IMPORTED_TARGET ${name})
  rlbpf_require(${name} ${minimum} "${${name}_VERSION}")
endmacro()

rlbpf_find_package(absl 20220623)
rlbpf_find_package(Boost 1.81 CONFIG)
rlbpf_find_package(CLI11 2.1)
rlbpf_find_package(fmt 9.1)
rlbpf_find_package(nlohmann_json 3.11)
rlbpf_find_package(spdlog 1.10)
rlbpf_find_package(yaml-cpp 0.7)
find_package(BZip2 REQUIRED)
find_package(OpenSSL 3 REQUIRED)
find_package(ZLIB REQUIRED)

# From version 22 protobuf needs Abseil, which only its own CMake files know. Debian's has none.
find_package(Protobuf QUIET CONFIG)
if(NOT Protobuf_FOUND)
  find_package(Protobuf QUIET MODULE)
endif()
rlbpf_require(Protobuf 3.21 "${Protobuf_VERSION}")

# Not through pkg-config, which takes minutes over the many Abseil libraries that these two need.
find_package(re2 QUIET CONFIG)
if(NOT re2_FOUND)
  find_path(RE2_INCLUDE_DIR re2/re2.h REQUIRED)
  find_library(RE2_LIBRARY re2 REQUIRED)
  add_library(re2::re2 INTERFACE IMPORTED)
  target_include_directories(re2::re2 INTERFACE ${RE2_INCLUDE_DIR})
  target_link_libraries(re2::re2 INTERFACE ${RE2_LIBRARY})
  set(re2_FOUND TRUE) # Or gRPC would look for it again.
endif()
rlbpf_find_package(gRPC 1.51 CONFIG)

# yaml-cpp 0.8 gave its target a namespace.
if(NOT TARGET yaml-cpp)
  add_library(yaml-cpp INTERFACE)
  target_link_libraries(yaml-cpp INTERFACE yaml-cpp::yaml-cpp)
endif()

rlbpf_find_module(hiredis 0.14)
rlbpf_find_module(libbpf 1.1)
rlbpf_find_module(liblzma 5.4)
rlbpf_find_module(libmaxminddb 1.7)
rlbpf_find_module(libmnl 1.0)
rlbpf_find_module(libnghttp2 1.52)
rlbpf_find_module(libutf8proc 2.6)
rlbpf_find_module(libxxhash 0.8)
rlbpf_find_module(libzstd 1.5)
rlbpf_find_module(prometheus-cpp-core 1.0)

# By the function and not the version, as distributions have added it to older releases.
include(CheckCXXSymbolExists)
set(CMAKE_REQUIRED_LIBRARIES PkgConfig::libnghttp2)
check_cxx_symbol_exists(nghttp2_option_set_max_continuations nghttp2/nghttp2.h NGHTTP2_BOUNDS_CONTINUATIONS)
unset(CMAKE_REQUIRED_LIBRARIES)
if(NOT NGHTTP2_BOUNDS_CONTINUATIONS)
  unset(NGHTTP2_BOUNDS_CONTINUATIONS CACHE)
  message(FATAL_ERROR "nghttp2 must bound CONTINUATION frames (CVE-2024-28182): use 1.61 or later, or a patched package")
endif()

find_program(BPFTOOL bpftool PATHS /usr/sbin REQUIRED)
find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)
