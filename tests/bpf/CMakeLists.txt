find_package(rapidcheck REQUIRED)
syngate_test(bpf_test LABEL bpf LINK syngate_dataplane test_frames test_net test_sim rapidcheck)
target_compile_definitions(bpf_test PRIVATE
  BPF_SOURCES="${PROJECT_SOURCE_DIR}/bpf" BPF_OBJECTS="${PROJECT_BINARY_DIR}/bpf")
add_dependencies(bpf_test syngate_kernel)
syngate_test_bpf(bpf_test drivers)
