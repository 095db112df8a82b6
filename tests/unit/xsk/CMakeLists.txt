syngate_test(xsk_test LABEL integration LINK syngate_xsk test_net)
