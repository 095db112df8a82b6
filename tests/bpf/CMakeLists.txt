find_package(rapidcheck REQUIRED)
syngate_test(bpf_test LABEL bpf LINK syngate_dataplane test_frames test_net test_sim rapidcheck)
