syngate_test(kernel_tests LABEL integration LINK test_daemon syngate_kernel)
