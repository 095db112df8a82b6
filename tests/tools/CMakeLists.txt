add_executable(syngate_peer peer.cpp)
set_target_properties(syngate_peer PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
target_link_libraries(syngate_peer PRIVATE test_net)

add_library(clock_step MODULE clock_step.cpp)
target_compile_options(clock_step PRIVATE -fno-sanitize=all)
