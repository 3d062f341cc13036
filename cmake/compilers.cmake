# Stops unless <found>, which is empty for something missing, is at least <minimum>.
function(rlbpf_require name minimum found)
  if(found STREQUAL "")
    message(FATAL_ERROR "rlbpf needs ${name} ${minimum} or later, and none was found. See docs/building.md.")
  elseif(found VERSION_LESS minimum)
    message(FATAL_ERROR "rlbpf needs ${name} ${minimum} or later, but found ${found}. See docs/building.md.")
  endif()
endfunction()

if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  rlbpf_require(g++ 12 ${CMAKE_CXX_COMPILER_VERSION})
elseif(CMAKE_CXX_COMPILER_ID STREQUAL "Clang")
  # Earlier versions cannot use the std::expected of libstdc++.
  rlbpf_require(clang++ 19 ${CMAKE_CXX_COMPILER_VERSION})
endif()

# Whether a kernel's verifier accepts the programs depends on the compiler, so the tested one comes first.
find_program(BPF_CLANG NAMES clang-19 clang DOC "The clang that compiles the BPF programs")
execute_process(COMMAND ${BPF_CLANG} -dumpversion OUTPUT_VARIABLE bpf_clang_version OUTPUT_STRIP_TRAILING_WHITESPACE)
# A compiler that is refused must not stay in the cache, or installing a newer one would not help.
if(bpf_clang_version VERSION_LESS 19)
  unset(BPF_CLANG CACHE)
endif()
rlbpf_require("clang (for BPF; -DBPF_CLANG=PATH names one)" 19 "${bpf_clang_version}")

# Designated initialisers that leave members at their defaults are house style.
set(RLBPF_WARNINGS -Wall -Wextra -Wno-missing-field-initializers)
if(RLBPF_WERROR)
  list(APPEND RLBPF_WARNINGS -Werror)
endif()
