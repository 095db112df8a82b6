add_executable(syngate_peer peer.cpp)
set_target_properties(syngate_peer PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
target_link_libraries(syngate_peer PRIVATE test_net)
syngate_test_bpf(syngate_peer tagger)
