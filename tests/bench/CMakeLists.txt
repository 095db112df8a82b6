pkg_check_modules(BENCH_BPF REQUIRED IMPORTED_TARGET libbpf)

set(probes ${CMAKE_CURRENT_BINARY_DIR}/probes.bpf.o)
add_custom_command(OUTPUT ${probes}
  COMMAND clang-19 -target bpf -O2 -g -Wall -Werror -I${CMAKE_CURRENT_SOURCE_DIR}/../support
          -idirafter /usr/include/${CMAKE_LIBRARY_ARCHITECTURE}
          -c ${CMAKE_CURRENT_SOURCE_DIR}/probes.bpf.c -o ${probes}
  DEPENDS probes.bpf.c replies.h ../support/net/load_sequence.h)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(syngate_bench ${sources} ${probes})
set_source_files_properties(${probes} PROPERTIES HEADER_FILE_ONLY ON)
set_target_properties(syngate_bench PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_definitions(syngate_bench PRIVATE PROBES_OBJECT="${probes}")
target_compile_options(syngate_bench PRIVATE -O1)
target_link_libraries(syngate_bench PRIVATE test_daemon PkgConfig::BENCH_BPF)
