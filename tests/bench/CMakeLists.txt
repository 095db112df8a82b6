pkg_check_modules(BENCH_BPF REQUIRED IMPORTED_TARGET libbpf)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(syngate_bench ${sources})
set_target_properties(syngate_bench PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
syngate_test_bpf(syngate_bench probes)
target_compile_options(syngate_bench PRIVATE -O1)
target_link_libraries(syngate_bench PRIVATE test_daemon PkgConfig::BENCH_BPF)
