add_executable(syngate_soak soak.cpp)
set_target_properties(syngate_soak PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
target_compile_options(syngate_soak PRIVATE -O0)
target_link_libraries(syngate_soak PRIVATE test_daemon)
