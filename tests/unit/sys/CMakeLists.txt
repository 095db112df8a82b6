syngate_test(sys_test LABEL integration LINK syngate_sys test_net)
