add_library(set_clock MODULE clock/set_clock.c)
target_compile_options(set_clock PRIVATE -fno-sanitize=all)
target_link_options(set_clock PRIVATE -fno-sanitize=all)

syngate_test(operation_test LABEL integration LINK test_daemon PkgConfig::BPF)
add_dependencies(operation_test set_clock)
target_compile_definitions(operation_test PRIVATE
  SOURCE_DIR="${PROJECT_SOURCE_DIR}" BUILD_DIR="${PROJECT_BINARY_DIR}"
  SET_CLOCK_LIBRARY="$<TARGET_FILE:set_clock>")
