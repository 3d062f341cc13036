find_package(GTest REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(bpf_tests ${sources})
rlbpf_bpf_skeleton(bpf_tests clocked_limiter ${CMAKE_CURRENT_SOURCE_DIR}/clocked_limiter.bpf.c)
rlbpf_bpf_skeleton(bpf_tests traffic_generator ${CMAKE_CURRENT_SOURCE_DIR}/traffic_generator.bpf.c)
target_include_directories(bpf_tests PRIVATE ${PROJECT_SOURCE_DIR}/tests)
# The code under test runs in the kernel, so optimising the tests would only slow the build.
target_compile_options(bpf_tests PRIVATE -O0 -Wall -Wextra -Werror -Wno-missing-field-initializers)
target_link_libraries(bpf_tests PRIVATE rlbpf_kernel GTest::gtest_main)
set_target_properties(bpf_tests PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
add_dependencies(tests bpf_tests)
