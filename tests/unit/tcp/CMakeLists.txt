syngate_test(tcp_tests LABEL unit LINK test_sim)
