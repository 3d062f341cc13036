find_package(GTest REQUIRED)

# Tests spend far longer compiling than running. The libraries under test stay optimised.
add_compile_options(-O0 ${RLBPF_WARNINGS})
include_directories(${CMAKE_CURRENT_SOURCE_DIR})

# tests/<library>/ tests daemon/<library>/.
add_executable(unit_tests)
target_link_libraries(unit_tests PRIVATE GTest::gmock GTest::gtest_main)
target_compile_definitions(unit_tests PRIVATE RLBPF_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
foreach(library base policy limiter net fleet proxy metrics control replay nginx app cli)
  file(GLOB sources CONFIGURE_DEPENDS ${library}/*.cpp)
  if(sources)
    target_sources(unit_tests PRIVATE ${sources})
    target_link_libraries(unit_tests PRIVATE rlbpf_${library})
  endif()
endforeach()

add_custom_target(tests)
add_dependencies(tests unit_tests)
add_dependencies(tests rlbpf)

add_subdirectory(bpf)
add_subdirectory(bench)
add_subdirectory(fuzz)
