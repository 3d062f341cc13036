cmake_minimum_required(VERSION 3.25)
project(rlbpf VERSION 0.2.0 LANGUAGES C CXX)

option(RLBPF_TESTS "Configure the tests and benchmarks" OFF)
option(RLBPF_WERROR "Treat warnings as errors, as scripts/build does" OFF)
option(RLBPF_FUZZ "Link the fuzz targets with libFuzzer" OFF)
set(RLBPF_SANITIZE "" CACHE STRING "A value for -fsanitize=, such as address,undefined")

# Library headers take most of a file's time, in the compiler and in clang-tidy, so files are read in groups.
# Names in a folder's unnamed namespaces must therefore differ.
option(CMAKE_UNITY_BUILD "Compile files in groups" ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 14)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(CMAKE_CXX_STANDARD 23)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
# There are no modules, and scanning for them would turn off unity files and need another tool.
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

find_program(CCACHE ccache)
if(CCACHE)
  set(CMAKE_CXX_COMPILER_LAUNCHER ${CCACHE})
endif()
find_program(MOLD mold)
if(MOLD AND NOT RLBPF_SANITIZE)
  add_link_options(-fuse-ld=mold)
endif()
add_compile_options(-fstack-protector-strong)
add_link_options(LINKER:--as-needed LINKER:-z,relro,-z,now)
if(RLBPF_SANITIZE)
  set(CMAKE_CXX_FLAGS_RELEASE "-O1 -g1 -DNDEBUG ")
  add_compile_options(-fsanitize=${RLBPF_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer)
  # The vptr check needs a spare descriptor, and the tests run the daemon out of those.
  add_compile_options(-fno-sanitize=vptr)
  add_link_options(-fsanitize=${RLBPF_SANITIZE})
endif()

include(GNUInstallDirs)
include(cmake/compilers.cmake)
include(cmake/dependencies.cmake)
include(cmake/targets.cmake)
include(cmake/api.cmake)

add_subdirectory(daemon)
if(RLBPF_TESTS)
  add_subdirectory(tests)
endif()
include(cmake/install.cmake)
