# The programs that scripts/bench runs.
function(rlbpf_benchmark name)
  add_executable(bench_${name} ${ARGN})
  target_compile_options(bench_${name} PRIVATE -O2)
  add_dependencies(tests bench_${name})
endfunction()

rlbpf_benchmark(kernel kernel.cpp kernel_peers.cpp kernel_veth.cpp)
rlbpf_bpf_skeleton(bench_kernel peers ${CMAKE_CURRENT_SOURCE_DIR}/peers.bpf.c)
target_link_libraries(bench_kernel PRIVATE rlbpf_kernel)

find_package(benchmark REQUIRED)
rlbpf_benchmark(limiter limiter.cpp)
target_link_libraries(bench_limiter PRIVATE rlbpf_limiter benchmark::benchmark)

rlbpf_benchmark(sizing sizing.cpp ../fleet/clocked_redis.cpp ../fleet/simulation.cpp)
target_link_libraries(bench_sizing PRIVATE rlbpf_fleet)

rlbpf_benchmark(floor floor.cpp)
rlbpf_benchmark(flood flood.cpp)
